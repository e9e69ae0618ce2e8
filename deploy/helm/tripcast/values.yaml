# docs/deployment.md explains these. Needed: image, settings.broker and tokenSecret.

image:
  # Build the Dockerfile, and push it to a registry of your own.
  repository: ""
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

# For every command, by their keys in the TOML file (docs/settings.md). No secret goes here.
settings:
  broker: ""

# An existing Secret with the token of the workers' and the dashboard's HTTP routes.
tokenSecret:
  name: ""
  key: token

# Settings that come from existing Secrets, as in `sasl_password: {name: kafka, key: password}`.
secretSettings: {}

# Existing Secrets and ConfigMaps, each mounted at /etc/tripcast/files/<its name>/.
files:
  secrets: []
  configMaps: []

# An existing one, as for a cloud's workload identity. Pods get no token for the Kubernetes API.
serviceAccountName: ""

podAnnotations: {}
nodeSelector: {}
tolerations: []

topics:
  # Runs `tripcast topics` before each install and upgrade.
  enabled: true
  settings: {}
  # Laid over the shared ones, since this job needs more rights than the workers.
  secretSettings: {}
  resources:
    requests: {cpu: 100m, memory: 128Mi}
    limits: {memory: 512Mi}

worker:
  replicas: 2
  settings:
    standby_replicas: 1
  secretSettings: {}
  storage:
    size: 10Gi
    # Empty for the cluster's default. RocksDB wants an SSD.
    className: ""
  # How many a node drain may take at once. More than standby_replicas can cost a rebuild.
  maxUnavailable: 1
  # Empty spreads the workers over the nodes where that is possible.
  affinity: {}
  # A worker sizes its cache to the memory limit, so request as much.
  resources:
    requests: {cpu: "1", memory: 2Gi}
    limits: {memory: 2Gi}

dashboard:
  enabled: true
  settings: {}
  secretSettings: {}
  # An existing PersistentVolumeClaim for its index. With none, it gets one like a worker's.
  indexClaim: ""
  resources:
    requests: {cpu: 250m, memory: 512Mi}
    limits: {memory: 2Gi}

# By name. Each may have replicas, settings, secretSettings and resources, as in
#   traccar: {settings: {format: traccar-positions}}
bridges: {}
