{{- if .Values.serviceMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ include "troughwatch.name" . }}
  labels: {{ merge (include "troughwatch.labels" . | fromYaml) .Values.serviceMonitor.labels | toJson }}
spec:
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels: {{- include "troughwatch.selector" . | nindent 6 }}
  endpoints:
    - port: http
      interval: {{ .Values.serviceMonitor.interval | quote }}
      relabelings:  # else the instance is the pod's address, and the dashboards' history ends with each pod
        - {action: replace, targetLabel: instance, replacement: {{ printf "%s/%s" .Release.Namespace (include "troughwatch.name" .) | quote }}}
      {{- if .Values.credentialsSecret }}
      authorization:
        credentials: {name: {{ .Values.credentialsSecret | quote }}, key: TROUGHWATCH_READ_TOKEN}
      {{- end }}
{{- end }}
