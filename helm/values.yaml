image:
  repository: troughwatch  # build it from the Dockerfile, and push it to your own registry
  tag: ""                  # the chart's appVersion unless given
  pullPolicy: IfNotPresent
  pullSecrets: []

# Your plant file: --set-file plant=plant.toml. This stand-in only lets the pod start.
plant: |
  name = "No plant file was given"
  fluid = "therminol-vp1"
  pipe = { inner_diameter_m = 0.066, outer_diameter_m = 0.070, wall_density_kg_m3 = 7900, wall_heat_capacity_j_kg_k = 500 }
  loop = { sensors_m = { A = 73.1, B = 223.3 } }
  subfields = [{ name = "NW", loops = 1 }]

# A Secret of yours, whose keys become variables: TROUGHWATCH_READ_TOKEN, TROUGHWATCH_WRITE_TOKEN,
# TROUGHWATCH_ALERT_URLS, TROUGHWATCH_KAFKA_PASSWORD, TROUGHWATCH_OPCUA_PASSWORD.
credentialsSecret: troughwatch
# A Secret of certificates and keys, which appear as files in /etc/troughwatch/certificates.
certificatesSecret: ""
# True if a proxy in front asks for the login; the tokens may then be left out.
behindProxy: false
# How people reach the pages, for the links in alerts; the Ingress's host unless given.
publicUrl: ""

kafka:
  servers: ""
  topic: ""
  group: ""  # empty is the data folder's own
opcua:
  url: ""
  node: ""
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
serviceMonitor:
  enabled: false
  interval: 60s
  labels: {}
prometheusRule:
  enabled: false
  labels: {}
dashboards:
  enabled: false
  labels: {grafana_dashboard: "1"}
