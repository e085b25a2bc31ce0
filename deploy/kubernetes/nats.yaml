# A three-node JetStream cluster. Skip this file if you have one.
# It needs a token that starts with a letter:
#   kubectl create secret generic fragpack-nats --from-literal=NATS_TOKEN=t$(openssl rand -hex 16)
apiVersion: v1
kind: ConfigMap
metadata: {name: fragpack-nats}
data:
  nats.conf: |
    server_name: $NODE
    port: 4222
    http_port: 8222
    authorization { token: $NATS_TOKEN }
    jetstream { store_dir: /data, sync_interval: 1s }
    ping_interval: 2s # with ping_max, this drops a frozen worker within ten seconds
    ping_max: 4
    cluster {
      name: fragpack
      port: 6222
      routes: [
        "nats://fragpack-nats-0.fragpack-nats:6222"
        "nats://fragpack-nats-1.fragpack-nats:6222"
        "nats://fragpack-nats-2.fragpack-nats:6222"
      ]
    }
---
apiVersion: v1
kind: Service
metadata: {name: fragpack-nats}
spec:
  clusterIP: None
  publishNotReadyAddresses: true # the nodes must find each other to become ready
  selector: {app: fragpack-nats}
  ports: [{name: client, port: 4222}, {name: cluster, port: 6222}]
---
# Routes have no password, so only the nodes may reach that port.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: fragpack-nats}
spec:
  podSelector: {matchLabels: {app: fragpack-nats}}
  ingress:
    - ports: [{port: 4222}]
    - from: [{podSelector: {matchLabels: {app: fragpack-nats}}}]
      ports: [{port: 6222}]
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: fragpack-nats}
spec:
  serviceName: fragpack-nats
  replicas: 3
  podManagementPolicy: Parallel
  selector: {matchLabels: {app: fragpack-nats}}
  template:
    metadata: {labels: {app: fragpack-nats}}
    spec:
      topologySpreadConstraints:
        - {maxSkew: 1, topologyKey: kubernetes.io/hostname, whenUnsatisfiable: ScheduleAnyway, labelSelector: {matchLabels: {app: fragpack-nats}}}
      containers:
        - name: nats
          image: nats:2.15
          args: [--config, /etc/nats/nats.conf]
          env: [{name: NODE, valueFrom: {fieldRef: {fieldPath: metadata.name}}}]
          envFrom: [{secretRef: {name: fragpack-nats}}]
          readinessProbe: {httpGet: {path: /healthz, port: 8222}}
          resources: {requests: {cpu: "1", memory: 1Gi}}
          volumeMounts: [{name: config, mountPath: /etc/nats}, {name: data, mountPath: /data}]
      volumes: [{name: config, configMap: {name: fragpack-nats}}]
  volumeClaimTemplates:
    - metadata: {name: data}
      spec: {accessModes: [ReadWriteOnce], resources: {requests: {storage: 20Gi}}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: fragpack-nats}
spec:
  maxUnavailable: 1
  selector: {matchLabels: {app: fragpack-nats}}
