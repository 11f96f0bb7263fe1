image: {repository: registry.example/troughwatch, tag: "1.2", pullSecrets: [{name: pull}]}
credentialsSecret: tokens
behindProxy: true
networkPolicy:
  proxy: [{podSelector: {matchLabels: {app: proxy}}}]
  prometheus: [{namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: monitoring}}}]
certificatesSecret: certificates
kafka: {servers: "kafka.example:9093", topic: field}
opcua: {url: "opc.tcp://plc.example:4840", node: "ns=2;s={tag}"}
sql: {url: "postgresql://reader@db.example/plant", query: "SELECT * FROM h WHERE t >= :start AND t < :end"}
pi: {url: "https://pi.example/piwebapi"}
watch: {existingClaim: exports}
env: {TROUGHWATCH_KAFKA_TLS: "true"}
persistence: {storageClass: fast, size: 1Ti}
nodeSelector: {site: plant}
tolerations: [{key: plant, operator: Exists}]
ingress: {enabled: true, className: nginx, host: troughwatch.example, tlsSecret: tls, annotations: {a: b}}
serviceMonitor: {enabled: true, labels: {release: monitoring}}
prometheusRule: {enabled: true}
dashboards: {enabled: true}
