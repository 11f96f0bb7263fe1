{{- if or (empty (trim .Values.plant)) (contains "No plant file was given" .Values.plant) }}
{{- fail "The plant file is missing. Give it with every install and upgrade: --set-file plant=plant.toml" }}
{{- end }}
{{- if ne (empty (.Values.sql).url) (empty (.Values.sql).query) }}
{{- fail "sql.url and sql.query belong together. Set both." }}
{{- end }}
{{- if not (or .Values.credentialsSecret .Values.behindProxy) }}
{{- fail "Set credentialsSecret to a Secret with the tokens, or behindProxy=true if a proxy asks for the login." }}
{{- end }}
{{- if ne (empty .Values.kafka.servers) (empty .Values.kafka.topic) }}
{{- fail "kafka.servers and kafka.topic belong together. Set both." }}
{{- end }}
{{- $url := .Values.publicUrl }}
{{- if and (not $url) .Values.ingress.enabled }}
{{- $url = printf "%s://%s" (empty .Values.ingress.tlsSecret | ternary "http" "https") .Values.ingress.host }}
{{- end }}
# A StatefulSet of one starts a new pod only when the old one is gone, so two never share the database.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ include "troughwatch.name" . }}
  labels: {{- include "troughwatch.labels" . | nindent 4 }}
spec:
  replicas: 1
  serviceName: {{ include "troughwatch.name" . }}
  podManagementPolicy: Parallel  # so that an upgrade replaces a pod that never became ready
  selector:
    matchLabels: {{- include "troughwatch.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "troughwatch.labels" . | nindent 8 }}
      annotations:
        checksum/plant: {{ include (print $.Template.BasePath "/configmap.yaml") . | sha256sum | quote }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false  # they would set TROUGHWATCH_PORT to a URL
      terminationGracePeriodSeconds: 60
      imagePullSecrets: {{ toJson .Values.image.pullSecrets }}
      nodeSelector: {{ toJson .Values.nodeSelector }}
      tolerations: {{ toJson .Values.tolerations }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: serve
          image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - serve
            - --host=0.0.0.0
            - --port=8000
            {{- if .Values.behindProxy }}
            - --behind-proxy
            {{- end }}
            {{- range $flag, $value := dict "public-url" $url "kafka" .Values.kafka.servers "topic" .Values.kafka.topic "group" .Values.kafka.group "opcua" .Values.opcua.url "opcua-node" .Values.opcua.node "sql" (.Values.sql).url "query" (.Values.sql).query "pi" (.Values.pi).url "watch" (empty (.Values.watch).existingClaim | ternary "" "/exports") }}
            {{- if $value }}
            - {{ printf "--%s=%s" $flag $value | quote }}
            {{- end }}
            {{- end }}
          env:
            - {name: TROUGHWATCH_PLANT, value: /etc/troughwatch/plant/plant.toml}
            {{- if and .Values.serviceMonitor.enabled .Values.credentialsSecret }}
            - name: TROUGHWATCH_READ_TOKEN  # Prometheus sends it, so the pod says if it is missing
              valueFrom: {secretKeyRef: {name: {{ .Values.credentialsSecret | quote }}, key: TROUGHWATCH_READ_TOKEN}}
            {{- end }}
            - {name: TROUGHWATCH_DATA, value: /var/lib/troughwatch}
            {{- range $name, $value := .Values.env }}
            - {name: {{ $name | quote }}, value: {{ $value | quote }}}
            {{- end }}
          {{- with .Values.credentialsSecret }}
          envFrom:
            - secretRef: {name: {{ . | quote }}, optional: {{ and $.Values.behindProxy (not $.Values.serviceMonitor.enabled) }}}
          {{- end }}
          ports:
            - {name: http, containerPort: 8000}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 120
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 30
            timeoutSeconds: 10
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 15
            timeoutSeconds: 10
          resources: {{ toJson .Values.resources }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: plant, mountPath: /etc/troughwatch/plant, readOnly: true}
            - {name: data, mountPath: /var/lib/troughwatch}
            - {name: tmp, mountPath: /tmp}
            {{- if (.Values.watch).existingClaim }}
            - {name: exports, mountPath: /exports, readOnly: true}
            {{- end }}
            {{- if .Values.certificatesSecret }}
            - {name: certificates, mountPath: /etc/troughwatch/certificates, readOnly: true}
            {{- end }}
      volumes:
        - name: plant
          configMap: {name: {{ include "troughwatch.name" . }}}
        - name: data
          persistentVolumeClaim: {claimName: {{ .Values.persistence.existingClaim | default (include "troughwatch.name" .) | quote }}}
        - name: tmp
          emptyDir: {}
        {{- with (.Values.watch).existingClaim }}
        - name: exports
          persistentVolumeClaim: {claimName: {{ . | quote }}, readOnly: true}
        {{- end }}
        {{- with .Values.certificatesSecret }}
        - name: certificates
          secret: {secretName: {{ . | quote }}, defaultMode: 288}
        {{- end }}
