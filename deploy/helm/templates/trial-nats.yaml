{{- if .Values.trialNats.enabled }}
{{- $name := printf "%s-trial" (include "fragpack.name" .) }}
{{- $labels := include "fragpack.selector" (list . "nats") }}
{{- /* An upgrade keeps the token. It starts with a letter, or the server would read it as a number. */}}
{{- $token := dig "data" "token" (printf "t%s" (randAlphaNum 31) | b64enc) (lookup "v1" "Secret" .Release.Namespace $name) -}}
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}
  labels: {{- $labels | nindent 4 }}
data: {token: {{ $token }}}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}
  labels: {{- $labels | nindent 4 }}
data:
  nats.conf: |
    server_name: $NODE
    listen: "0.0.0.0:4222"
    http: "0.0.0.0:8222"
    authorization { token: $TOKEN }
    jetstream { store_dir: "/data", sync_interval: 1s }
    ping_interval: 2s
    ping_max: 4
    cluster {
      name: fragpack
      listen: "0.0.0.0:6222"
      no_advertise: true
      authorization { user: route, password: $TOKEN }
      routes: [$ROUTE_0, $ROUTE_1, $ROUTE_2]
    }
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  labels: {{- $labels | nindent 4 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true # the servers must find each other to become ready
  selector: {{- $labels | nindent 4 }}
  ports: [{name: client, port: 4222}, {name: cluster, port: 6222}]
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $name }}
  labels: {{- $labels | nindent 4 }}
spec:
  serviceName: {{ $name }}
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels: {{- $labels | nindent 6 }}
  template:
    metadata:
      labels: {{- $labels | nindent 8 }}
    spec:
      {{- include "fragpack.podSecurity" . | nindent 6 }}
      {{- include "fragpack.spread" $labels | nindent 6 }}
      containers:
        - name: nats
          image: {{ quote .Values.trialNats.image }}
          command: [nats-server, --config, /etc/nats/nats.conf]
          env:
            - {name: NODE, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            - {name: TOKEN, valueFrom: {secretKeyRef: {name: {{ $name }}, key: token}}}
            {{- range until 3 }}
            - {name: ROUTE_{{ . }}, value: '"nats://route:$(TOKEN)@{{ $name }}-{{ . }}.{{ $name }}:6222"'}
            {{- end }}
          readinessProbe: {httpGet: {path: /healthz, port: 8222}}
          resources: {{ toJson .Values.trialNats.resources }}
          {{- include "fragpack.containerSecurity" . | nindent 10 }}
          volumeMounts: [{name: config, mountPath: /etc/nats}, {name: data, mountPath: /data}]
      volumes: [{name: config, configMap: {name: {{ $name }}}}]
  volumeClaimTemplates:
    - metadata: {name: data}
      spec: {accessModes: [ReadWriteOnce], resources: {requests: {storage: {{ .Values.trialNats.size }}}}}
---
{{ include "fragpack.disruptionBudget" (list $name $labels) }}
{{- end }}
