# One huge pool of radio users, with workers of their own for the weak and for the strong signals.
rules:
  classify-by: fragility
classesInUse: -71..-40

nats:
  url: nats://nats:4222

pools:
  - name: weak
    classes: ..-56
    partitioner: false
    autoscaling: {enabled: true, maxReplicas: 30}
  - name: strong
    classes: -55..
    replicas: 3
    resources:
      limits: {memory: 2Gi}
