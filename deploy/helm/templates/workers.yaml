{{- $name := include "fragpack.name" . }}
{{- $workers := include "fragpack.selector" (list . "worker") -}}
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  labels: {{- $workers | nindent 4 }}
spec:
  selector: {{- $workers | nindent 4 }}
  ports: [{name: http, port: 8422, targetPort: http}]

{{- range include "fragpack.pools" . | fromJsonArray }}
{{- $pool := printf "%s-%s" $name .name }}
{{- $labels := printf "%s\nfragpack/pool: %q" $workers .name }}
{{- $own := dict "http" "0.0.0.0:8422" "classes" (toString .classes) "partitioner" .partitioner }}
{{- $args := list "serve" }}
{{- range list $.Values.rules $.Values.storage $own }}
{{- $args = concat $args (include "fragpack.flags" . | fromJsonArray) }}
{{- end }}
{{- $node := dict "name" "PACKWORKER_NODE" "valueFrom" (dict "fieldRef" (dict "fieldPath" "metadata.name")) }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $pool }}
  labels: {{- $labels | nindent 4 }}
spec:
  {{- if not .autoscaling.enabled }}
  replicas: {{ .replicas }}
  {{- end }}
  strategy: {rollingUpdate: {maxUnavailable: 0, maxSurge: 1}}
  selector:
    matchLabels: {{- $labels | nindent 6 }}
  template:
    {{- include "fragpack.pod" (dict "root" $ "labels" $labels "args" $args "values" . "env" (list $node)) | nindent 4 }}
---
{{ include "fragpack.disruptionBudget" (list $pool $labels) }}
{{- $classes := len .serves }}
{{- with .autoscaling }}
{{- if .enabled }}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: {{ $pool }}
  labels: {{- $labels | nindent 4 }}
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: {{ $pool }}}
  minReplicas: {{ .minReplicas }}
  {{- /* A class has one owner, so any further worker only stands by. */}}
  maxReplicas: {{ max .minReplicas (min .maxReplicas $classes) }}
  metrics:
    {{- if eq .metric "cpu" }}
    - type: Resource
      resource: {name: cpu, target: {type: Utilization, averageUtilization: {{ .target }}}}
    {{- else }}
    - type: Pods
      pods: {metric: {name: fragpack_utilization}, target: {type: AverageValue, averageValue: {{ mul .target 10 }}m}}
    {{- end }}
{{- end }}
{{- end }}
{{- end }}
