{{- $name := include "fragpack.name" . }}
{{- $job := include "fragpack.job" . }}
{{- $labels := merge (include "fragpack.selector" (list . "monitoring") | fromYaml) .Values.monitoring.labels }}

{{- if .Values.monitoring.serviceMonitor }}
{{- range $component, $suffix := dict "worker" "" "sink" "-sink" }}
{{- if or (eq $component "worker") $.Values.sink.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ $name }}{{ $suffix }}
  labels: {{ toJson $labels }}
spec:
  selector:
    matchLabels: {{- include "fragpack.selector" (list $ $component) | nindent 6 }}
  endpoints:
    - port: http
      interval: 15s
      relabelings: [{action: replace, targetLabel: job, replacement: {{ print $job $suffix | quote }}}]
{{- end }}
{{- end }}
{{- end }}

{{- if .Values.monitoring.alerts }}
{{- if not .Values.monitoring.serviceMonitor }}
{{- fail "monitoring.alerts needs monitoring.serviceMonitor, whose job they name" }}
{{- end }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ $name }}
  labels: {{ toJson $labels }}
{{- /* Each release's alerts look at its own workers, or several releases would repeat each other's. */}}
spec: {{ regexReplaceAll "fragpack_\\w+" (.Files.Get "files/alerts.yaml") (printf "${0}{job='%s'}" $job) | fromYaml | toYaml | nindent 2 }}
{{- end }}

{{- if .Values.monitoring.dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}-dashboard
  labels: {{ set (deepCopy $labels) "grafana_dashboard" "1" | toJson }}
data:
  fragpack.json: {{ .Files.Get "files/dashboard.json" | quote }}
{{- end }}
