{{/*
The template of a pod that runs packworker. It takes:
  root, labels, args
  values   with resources, auth, and where to run
  isJob    for a pod that ends by itself, and has no probes
  env      further variables
  volumes  further ones, by the path at which they are mounted
*/}}
{{- define "fragpack.pod" -}}
{{- $nats := .root.Values.nats -}}
{{- $url := $nats.url -}}
{{- $auth := mergeOverwrite (deepCopy $nats.auth) (.values.auth | default dict) -}}
{{- if .root.Values.trialNats.enabled -}}
{{- $trial := printf "%s-trial" (include "fragpack.name" .root) -}}
{{- $url = printf "nats://%s:4222" $trial -}}
{{- $auth = dict "secret" $trial "method" "token" -}}
{{- end -}}
{{- $volumes := .volumes | default dict -}}
metadata:
  labels: {{- .labels | nindent 4 }}
  {{- with .values.podAnnotations }}
  annotations: {{ toJson . }}
  {{- end }}
spec:
  {{- include "fragpack.podSecurity" . | nindent 2 }}
  {{- if .isJob }}
  restartPolicy: Never
  {{- else }}
  {{- include "fragpack.spread" .labels | nindent 2 }}
  {{- end }}
  {{- with .values.nodeSelector }}
  nodeSelector: {{ toJson . }}
  {{- end }}
  {{- with .values.tolerations }}
  tolerations: {{ toJson . }}
  {{- end }}
  {{- with .root.Values.image.pullSecrets }}
  imagePullSecrets:
    {{- range . }}
    - name: {{ quote . }}
    {{- end }}
  {{- end }}
  containers:
    - name: packworker
      image: {{ printf "%s:%s" .root.Values.image.repository (.root.Values.image.tag | toJson | trimAll "\"") | quote }}
      imagePullPolicy: {{ .root.Values.image.pullPolicy }}
      args:
        {{- range concat .args (.values.extraArgs | default list) }}
        - {{ quote . }}
        {{- end }}
      {{- /* The connection is in variables, so that `kubectl exec … -- packworker status` has it too. */}}
      env:
        - {name: NATS_URL, value: {{ quote $url }}}
        - {name: PACKWORKER_NAMESPACE, value: {{ quote $nats.namespace }}}
        - {name: PACKWORKER_LOG_FORMAT, value: json}
        {{- with $nats.jsDomain }}
        - {name: PACKWORKER_JS_DOMAIN, value: {{ quote . }}}
        {{- end }}
        {{- with $auth.inboxPrefix }}
        - {name: PACKWORKER_INBOX_PREFIX, value: {{ quote . }}}
        {{- end }}
        {{- with $auth.secret }}
        {{- if eq $auth.method "password" }}
        - {name: NATS_USER, valueFrom: {secretKeyRef: {name: {{ quote . }}, key: username}}}
        - {name: NATS_PASSWORD, valueFrom: {secretKeyRef: {name: {{ quote . }}, key: password}}}
        {{- else if eq $auth.method "token" }}
        - {name: NATS_TOKEN, valueFrom: {secretKeyRef: {name: {{ quote . }}, key: token}}}
        {{- else }}
        - {name: NATS_{{ upper $auth.method }}, value: /etc/nats-auth/{{ $auth.method }}}
        {{- $_ := set $volumes "/etc/nats-auth" (dict "secret" (dict "secretName" .)) }}
        {{- end }}
        {{- end }}
        {{- with $nats.tls.caSecret }}
        - {name: NATS_CA, value: /etc/nats-ca/ca.crt}
        {{- /* The Secret may be the server's own, whose key must stay out of the pod. */}}
        {{- $only := list (dict "key" "ca.crt" "path" "ca.crt") }}
        {{- $_ := set $volumes "/etc/nats-ca" (dict "secret" (dict "secretName" . "items" $only)) }}
        {{- end }}
        {{- with $nats.tls.clientSecret }}
        - {name: NATS_CERT, value: /etc/nats-client/tls.crt}
        - {name: NATS_KEY, value: /etc/nats-client/tls.key}
        {{- $_ := set $volumes "/etc/nats-client" (dict "secret" (dict "secretName" .)) }}
        {{- end }}
        {{- if $nats.tls.handshakeFirst }}
        - {name: PACKWORKER_TLS_FIRST, value: "true"}
        {{- end }}
        {{- with dig "limits" "memory" "" .values.resources }}
        - {name: GOMEMLIMIT, value: {{ include "fragpack.memoryLimit" . | quote }}}
        {{- end }}
        {{- range .env }}
        - {{ toJson . }}
        {{- end }}
      {{- if not .isJob }}
      ports: [{name: http, containerPort: 8422}]
      livenessProbe: {httpGet: {path: /healthz, port: http}, timeoutSeconds: 5}
      readinessProbe: {httpGet: {path: /readyz, port: http}, timeoutSeconds: 2, periodSeconds: 2}
      {{- end }}
      resources: {{ toJson .values.resources }}
      {{- include "fragpack.containerSecurity" . | nindent 6 }}
  {{- with $volumes }}
      volumeMounts:
        {{- range $path, $_ := . }}
        - {name: {{ base $path }}, mountPath: {{ $path }}}
        {{- end }}
  volumes:
    {{- range $path, $source := . }}
    - {{ set $source "name" (base $path) | toJson }}
    {{- end }}
  {{- end }}
{{- end -}}
