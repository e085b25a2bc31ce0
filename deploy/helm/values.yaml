# docs/operations/kubernetes.md has the steps, and examples/ has whole files of values.

# Build the image from deploy/Dockerfile, and push it where your cluster can pull it.
image:
  repository: fragpack
  tag: latest
  pullPolicy: IfNotPresent
  pullSecrets: [] # names

# The rules, each under the name of its flag. Choose `mobile: true`, `classify-by: cell`
# or `classify-by: fragility`, since that cannot be changed later.
rules: {}

# By fragility, the classes that your items take, as `packworker classes` prints them.
# With it, the chart checks that each has a pool, and can bound an autoscaler.
classesInUse: ""

# Also under the names of their flags: replicas, retention and max-backlog.
storage:
  replicas: 3

nats:
  url: "" # such as nats://nats:4222, beside the official chart
  namespace: pack
  jsDomain: ""
  auth:
    secret: ""
    # The Secret's keys: `username` and `password`, or else `token`, `creds` or `nkey`.
    method: password
    inboxPrefix: ""
  tls:
    caSecret: "" # with the key ca.crt
    clientSecret: "" # with tls.crt and tls.key
    handshakeFirst: false

# Three NATS servers of the chart's own, in place of nats.url, for trying it out.
trialNats:
  enabled: false
  image: nats:2.15-alpine
  size: 20Gi
  resources:
    requests: {cpu: 500m, memory: 1Gi}

# Each pool has a name, and any of the keys of `worker`.
pools:
  - name: all

worker:
  classes: "" # such as "..-51,3,7..9"; all by default
  partitioner: true
  replicas: 2 # unless it is autoscaled
  resources:
    requests: {cpu: "1", memory: 1Gi}
    limits: {cpu: "2", memory: 1Gi}
  autoscaling:
    enabled: false
    metric: cpu # as a share of the request; or utilization, which needs a metrics adapter
    target: 70 # percent
    minReplicas: 2
    maxReplicas: 16 # and never more than the pool has classes
  extraArgs: []
  nodeSelector: {}
  tolerations: []
  podAnnotations: {}

sink:
  enabled: false
  postgresSecret: "" # with the database's URL under the key `uri`
  postgresFilesSecret: "" # is mounted at /etc/postgres, for a URL that names certificates
  auth: {} # what differs from nats.auth
  replicas: 1
  resources:
    requests: {cpu: 500m, memory: 512Mi}
    limits: {memory: 1Gi}
  extraArgs: [] # such as --keep=30d
  nodeSelector: {}
  tolerations: []
  podAnnotations: {}

backup:
  enabled: false
  claim: "" # the PersistentVolumeClaim for the files
  schedule: "0 2 * * *"
  keepLast: 14
  auth: {}
  resources:
    requests: {cpu: 250m, memory: 256Mi}
    limits: {memory: 1Gi}
  nodeSelector: {}
  tolerations: []
  podAnnotations: {}

# On `helm install`, restore this file of backup.claim before any worker starts.
restore:
  file: ""
  auth: {}

monitoring:
  serviceMonitor: false
  alerts: false # as a PrometheusRule
  dashboard: false # as a ConfigMap, for Grafana's sidecar
  labels: {} # by which your Prometheus selects the first two
