{{- if .Values.behindProxy }}
{{- $policy := .Values.networkPolicy | default dict }}
{{- if not $policy.proxy }}
{{- fail "behindProxy needs networkPolicy.proxy: the pods of your proxy. Else any pod could claim to be any user." }}
{{- end }}
{{- if and .Values.serviceMonitor.enabled (not $policy.prometheus) }}
{{- fail "With behindProxy, serviceMonitor needs networkPolicy.prometheus: the pods that may scrape." }}
{{- end }}
{{- if and .Values.serviceMonitor.enabled (.Values.env).TROUGHWATCH_READERS (not .Values.credentialsSecret) }}
{{- fail "Prometheus is none of TROUGHWATCH_READERS. Set credentialsSecret to a Secret with TROUGHWATCH_READ_TOKEN." }}
{{- end }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "troughwatch.name" . }}
  labels: {{- include "troughwatch.labels" . | nindent 4 }}
spec:
  podSelector:
    matchLabels: {{- include "troughwatch.selector" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - from: {{ concat $policy.proxy ($policy.prometheus | default list) | toJson }}
      ports:
        - {protocol: TCP, port: 8000}
{{- end }}
