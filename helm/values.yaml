image:
  repository: troughwatch  # build it from the Dockerfile, and push it to your own registry
  tag: ""                  # the chart's appVersion unless given
  pullPolicy: IfNotPresent
  pullSecrets: []

# Your plant file. Every install and every upgrade needs it: --set-file plant=plant.toml
plant: ""
# The files that it names, such as an instrument list or a table of locations, by their names. Together they may have 1 MB:
# --set-file 'files.tags\.xlsx=tags.xlsx'
files: {}

# A Secret of yours, whose keys become variables: TROUGHWATCH_READ_TOKEN, TROUGHWATCH_WRITE_TOKEN,
# TROUGHWATCH_ALERT_URLS, TROUGHWATCH_KAFKA_PASSWORD, TROUGHWATCH_OPCUA_PASSWORD, TROUGHWATCH_SQL_PASSWORD,
# TROUGHWATCH_PI_PASSWORD.
credentialsSecret: troughwatch
# A Secret of certificates and keys, which appear as files in /etc/troughwatch/certificates.
certificatesSecret: ""
# True if a proxy in front asks for the login; the tokens may then be left out. Its users may read. Give other roles
# in env, such as TROUGHWATCH_ADMINISTRATORS.
behindProxy: false
# With behindProxy, only these may connect. Each is a list of a NetworkPolicy's peers, such as
# [{podSelector: {matchLabels: {app: oauth2-proxy}}}]. Your cluster's network must enforce NetworkPolicies.
networkPolicy:
  proxy: []
  prometheus: []
# How people reach the pages, for the links in alerts; the Ingress's host unless given.
publicUrl: ""

kafka:
  servers: ""
  topic: ""
  group: ""  # empty is the data folder's own
opcua:
  url: ""
  node: ""
sql:
  url: ""
  query: ""
pi:
  url: ""
watch:
  existingClaim: ""  # a volume into which exports are put; it is only read
# Further variables that are no secrets, such as TROUGHWATCH_KAFKA_USERNAME.
env: {}

persistence:
  existingClaim: ""
  storageClass: ""  # block storage: SQLite and the locks are not safe on NFS
  size: 100Gi

resources:
  requests: {cpu: 500m, memory: 2Gi}
  limits: {memory: 6Gi}
nodeSelector: {}
tolerations: []

service:
  port: 8000
ingress:
  enabled: false
  className: ""
  host: ""
  tlsSecret: ""
  annotations: {}
serviceMonitor:  # it logs in with TROUGHWATCH_READ_TOKEN of credentialsSecret, unless that is set to ""
  enabled: false
  interval: 60s
  labels: {}
prometheusRule:
  enabled: false
  labels: {}
dashboards:
  enabled: false
  labels: {grafana_dashboard: "1"}
