{{/* The start of every object's name. It leaves room for a pool's name, and for what Kubernetes appends. */}}
{{- define "fragpack.name" -}}
{{- $name := ternary .Release.Name (printf "%s-fragpack" .Release.Name) (contains "fragpack" .Release.Name) -}}
{{- if gt (len $name) 40 -}}
{{- $name = printf "%s-%s" (trunc 33 $name) (sha256sum $name | trunc 6) -}}
{{- end -}}
{{- $name -}}
{{- end -}}

{{/* Takes the root and a component. */}}
{{- define "fragpack.selector" -}}
app.kubernetes.io/name: fragpack
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end -}}

{{/* The job under which Prometheus knows the workers. No other release has the same. */}}
{{- define "fragpack.job" -}}
{{ .Release.Namespace }}/{{ include "fragpack.name" . }}
{{- end -}}

{{/* A map as a list of flags. A large number would otherwise print as 5e+06. */}}
{{- define "fragpack.flags" -}}
{{- $flags := list -}}
{{- range $name, $value := . -}}
{{- if not (kindIs "invalid" $value) -}}
{{- $flags = append $flags (printf "--%s=%s" $name (toJson $value | trimAll "\"")) -}}
{{- end -}}
{{- end -}}
{{- toJson $flags -}}
{{- end -}}

{{/* Four fifths of a memory limit, in bytes. The rest is for what Go's collector does not count. */}}
{{- define "fragpack.memoryLimit" -}}
{{- $text := toJson . | trimAll "\"" -}}
{{- $number := regexFind "^[0-9.]+" $text -}}
{{- $units := dict "" 1 "k" 1e3 "M" 1e6 "G" 1e9 "T" 1e12 "Ki" 1024 "Mi" 1048576 "Gi" 1073741824 "Ti" 1099511627776 -}}
{{- mulf $number (get $units (trimPrefix $number $text)) 0.8 | int64 -}}
{{- end -}}

{{/* What the "restricted" level of Pod Security asks of a pod, and of its containers. */}}
{{- define "fragpack.podSecurity" -}}
automountServiceAccountToken: false
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  seccompProfile: {type: RuntimeDefault}
{{- end -}}

{{- define "fragpack.containerSecurity" -}}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end -}}

{{/* Takes a selector. */}}
{{- define "fragpack.spread" -}}
topologySpreadConstraints:
  - maxSkew: 1
    topologyKey: kubernetes.io/hostname
    whenUnsatisfiable: ScheduleAnyway
    labelSelector:
      matchLabels: {{- . | nindent 8 }}
{{- end -}}

{{/* Takes a name and a selector. */}}
{{- define "fragpack.disruptionBudget" -}}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ first . }}
  labels: {{- last . | nindent 4 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow # a pod that waits for NATS must not hold up a node's drain
  selector:
    matchLabels: {{- last . | nindent 6 }}
{{- end -}}
