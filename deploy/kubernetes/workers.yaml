# Workers keep nothing on disk, so they are a plain Deployment. Build the image
# from deploy/Dockerfile, push it to your registry, and name it below.
apiVersion: apps/v1
kind: Deployment
metadata: {name: fragpack}
spec:
  replicas: 3
  selector: {matchLabels: {app: fragpack}}
  strategy: {rollingUpdate: {maxUnavailable: 0, maxSurge: 1}}
  template:
    metadata:
      labels: {app: fragpack}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "8422"}
    spec:
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, runAsUser: 65532}
      containers:
        - name: packworker
          image: fragpack
          imagePullPolicy: IfNotPresent
          args: [serve, --replicas=3, --log-format=json]
          env:
            - {name: NATS_URL, value: "nats://fragpack-nats:4222"}
            - {name: PACKWORKER_NODE, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
          envFrom: [{secretRef: {name: fragpack-nats}}]
          ports: [{name: http, containerPort: 8422}]
          livenessProbe: {httpGet: {path: /healthz, port: http}}
          readinessProbe: {httpGet: {path: /readyz, port: http}, periodSeconds: 2}
          resources: {requests: {cpu: "1", memory: 1Gi}}
          securityContext: {readOnlyRootFilesystem: true, allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
---
apiVersion: v1
kind: Service
metadata: {name: fragpack}
spec:
  selector: {app: fragpack}
  ports: [{name: http, port: 8422, targetPort: http}]
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: fragpack}
spec:
  maxUnavailable: 1
  selector: {matchLabels: {app: fragpack}}
