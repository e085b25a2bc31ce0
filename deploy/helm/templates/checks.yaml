{{- /* What the schema cannot say, or not plainly. */ -}}
{{- $rules := .Values.rules -}}
{{- $by := get $rules "classify-by" -}}
{{- if not (or $rules.mobile $by) -}}
{{- fail "choose how to classify, since that cannot be changed later: --set rules.mobile=true for a radio network, --set rules.classify-by=cell for small groups, or --set rules.classify-by=fragility for one huge pool" -}}
{{- end -}}
{{- range ternary (list "mobile" "drop-louder" "max-bins" "class-count") (list "r") (eq $by "fragility") -}}
{{- if get $rules . -}}
{{- fail (printf "rules.%s does not go with classifying by %s" . ($by | default "cell")) -}}
{{- end -}}
{{- end -}}
{{- if and (eq $by "fragility") (eq (get $rules "policy") "spread") -}}
{{- fail "the policy spread does not go with classifying by fragility" -}}
{{- end -}}
{{- if and (get $rules "drop-louder") (not $rules.mobile) -}}
{{- fail "rules.drop-louder needs rules.mobile" -}}
{{- end -}}

{{- if eq (not .Values.nats.url) (not .Values.trialNats.enabled) -}}
{{- fail "set either nats.url, or trialNats.enabled=true to try the chart with servers of its own" -}}
{{- end -}}
{{- if and .Values.trialNats.enabled (or .Values.restore.file .Values.nats.tls.caSecret .Values.nats.tls.clientSecret) -}}
{{- fail "the trial's servers have no TLS, and start too late for restore.file; set nats.url instead" -}}
{{- end -}}

{{- $inUse := include "fragpack.classesInUse" . | fromJsonArray -}}
{{- $names := dict -}}
{{- $served := dict -}}
{{- $hasPartitioner := false -}}
{{- range include "fragpack.pools" . | fromJsonArray -}}
{{- if hasKey $names .name -}}
{{- fail (printf "two pools have the name %s" .name) -}}
{{- end -}}
{{- $_ := set $names .name true -}}
{{- $served = merge $served .serves -}}
{{- $hasPartitioner = or $hasPartitioner .partitioner -}}
{{- if .autoscaling.enabled -}}
{{- if not $inUse -}}
{{- fail (printf "pool %s is autoscaled, so set classesInUse, which bounds that; `packworker classes` prints them" .name) -}}
{{- else if gt (int .autoscaling.minReplicas) (int .autoscaling.maxReplicas) -}}
{{- fail (printf "pool %s has a minReplicas above its maxReplicas" .name) -}}
{{- else if and (eq .autoscaling.metric "utilization") (not (dig "limits" "cpu" "" .resources)) -}}
{{- fail (printf "pool %s needs resources.limits.cpu, since its utilization is a share of that" .name) -}}
{{- end -}}
{{- end -}}
{{- end -}}
{{- if not $hasPartitioner -}}
{{- fail "some pool must have `partitioner: true`, or no request is routed" -}}
{{- end -}}
{{- range $inUse -}}
{{- if not (hasKey $served (toJson .)) -}}
{{- fail (printf "no pool has class %s, so its requests would wait for ever" (toJson .)) -}}
{{- end -}}
{{- end -}}
