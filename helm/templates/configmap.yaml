apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "troughwatch.name" . }}
  labels: {{- include "troughwatch.labels" . | nindent 4 }}
data:
  plant.toml: {{ .Values.plant | toJson }}
{{- with .Values.files }}
binaryData:
  {{- range $name, $content := . }}
  {{ $name | quote }}: {{ $content | b64enc | quote }}
  {{- end }}
{{- end }}
