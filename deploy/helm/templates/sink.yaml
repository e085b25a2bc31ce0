{{- with .Values.sink }}
{{- if .enabled }}
{{- $name := printf "%s-sink" (include "fragpack.name" $) }}
{{- $labels := include "fragpack.selector" (list $ "sink") }}
{{- $secret := required "the sink needs sink.postgresSecret, a Secret with the database's URL under the key `uri`" .postgresSecret }}
{{- $url := dict "name" "PACKWORKER_POSTGRES" "valueFrom" (dict "secretKeyRef" (dict "name" $secret "key" "uri")) }}
{{- $volumes := dict }}
{{- with .postgresFilesSecret }}
{{- $volumes = dict "/etc/postgres" (dict "secret" (dict "secretName" .)) }}
{{- end }}
{{- $args := list "sink" "--http=0.0.0.0:8422" -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $name }}
  labels: {{- $labels | nindent 4 }}
spec:
  replicas: {{ .replicas }}
  selector:
    matchLabels: {{- $labels | nindent 6 }}
  template:
    {{- include "fragpack.pod" (dict "root" $ "labels" $labels "args" $args "values" . "env" (list $url) "volumes" $volumes) | nindent 4 }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  labels: {{- $labels | nindent 4 }}
spec:
  selector: {{- $labels | nindent 4 }}
  ports: [{name: http, port: 8422, targetPort: http}]
---
{{ include "fragpack.disruptionBudget" (list $name $labels) }}
{{- end }}
{{- end }}
