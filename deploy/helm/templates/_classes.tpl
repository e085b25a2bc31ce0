{{/* Takes a set of classes, such as "..-51,3". Gives its ranges, whose open ends lie beyond every class. */}}
{{- define "fragpack.ranges" -}}
{{- $ranges := list -}}
{{- range splitList "," (toString . | nospace | default "..") -}}
{{- $ends := splitList ".." . -}}
{{- $ranges = append $ranges (list (first $ends | default "-1000000000" | atoi) (last $ends | default "1000000000" | atoi)) -}}
{{- end -}}
{{- toJson $ranges -}}
{{- end -}}

{{/* Gives the classes that requests can take, or none if the values do not say. */}}
{{- define "fragpack.classesInUse" -}}
{{- $rules := .Values.rules -}}
{{- $classes := list -}}
{{- if or $rules.mobile (eq (get $rules "classify-by") "cell") -}}
{{- $classes = until (get $rules "class-count" | default 16 | int) -}}
{{- else if eq (toString $rules.r) "inf" -}}
{{- $classes = list 0 -}}
{{- else if .Values.classesInUse -}}
{{- range include "fragpack.ranges" .Values.classesInUse | fromJsonArray -}}
{{- if gt (sub (last .) (first .)) 4096 -}}
{{- fail "classesInUse has a range of over 4,096 classes, which is more than a namespace can have" -}}
{{- end -}}
{{- $classes = concat $classes (untilStep (first . | int) (last . | add1 | int) 1) | uniq -}}
{{- end -}}
{{- end -}}
{{- toJson $classes -}}
{{- end -}}

{{/* Gives each pool with the defaults of `worker`, and under `serves` its classes among those in use. */}}
{{- define "fragpack.pools" -}}
{{- $inUse := include "fragpack.classesInUse" . | fromJsonArray -}}
{{- $pools := list -}}
{{- range .Values.pools -}}
{{- $pool := mergeOverwrite (deepCopy $.Values.worker) . -}}
{{- $serves := dict -}}
{{- range $range := include "fragpack.ranges" $pool.classes | fromJsonArray -}}
{{- range $inUse -}}
{{- if and (ge . (first $range)) (le . (last $range)) -}}
{{- $_ := set $serves (toJson .) true -}}
{{- end -}}
{{- end -}}
{{- end -}}
{{- $pools = append $pools (set $pool "serves" $serves) -}}
{{- end -}}
{{- toJson $pools -}}
{{- end -}}
