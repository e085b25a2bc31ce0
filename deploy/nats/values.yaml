# Values for the official NATS chart, of version 1, as fragpack wants it:
#   helm install nats nats/nats -f deploy/nats/values.yaml
config:
  cluster: {enabled: true, replicas: 3}
  jetstream:
    enabled: true
    fileStore: {pvc: {size: 30Gi}}
    merge: {sync_interval: 1s} # the default of two minutes is what a power cut could take
  # These drop a frozen worker within ten seconds. docs/operations/deploy.md has what they cost.
  merge: {ping_interval: 2s, ping_max: 4}

# The rest is for a namespace at the "restricted" level.
podTemplate:
  merge:
    spec:
      securityContext: {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000, seccompProfile: {type: RuntimeDefault}}
container: &restricted
  merge:
    securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
reloader: *restricted
natsBox: {enabled: false}
