{{- $name := include "fragpack.name" . }}
{{- $backup := .Values.backup }}
{{- if or $backup.enabled .Values.restore.file }}
{{- $claim := required "backups need backup.claim, the PersistentVolumeClaim for their files" $backup.claim }}
{{- $volumes := dict "/backups" (dict "persistentVolumeClaim" (dict "claimName" $claim)) }}

{{- if $backup.enabled }}
{{- $labels := include "fragpack.selector" (list . "backup") }}
{{- $args := list "backup" (printf "--keep-last=%d" (int $backup.keepLast)) "/backups" }}
---
apiVersion: batch/v1
kind: CronJob
metadata:
  name: {{ $name }}-backup
  labels: {{- $labels | nindent 4 }}
spec:
  schedule: {{ quote $backup.schedule }}
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      activeDeadlineSeconds: 3600 # so that one which hangs does not stop the next
      template:
        {{- include "fragpack.pod" (dict "root" . "labels" $labels "args" $args "values" $backup "isJob" true "volumes" (deepCopy $volumes)) | nindent 8 }}
{{- end }}

{{- with .Values.restore.file }}
{{- $labels := include "fragpack.selector" (list $ "restore") }}
{{- $args := concat (list "restore" (printf "/backups/%s" .)) (include "fragpack.flags" $.Values.storage | fromJsonArray) }}
{{- $values := set (deepCopy $backup) "auth" $.Values.restore.auth }}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ $name }}-restore
  labels: {{- $labels | nindent 4 }}
  annotations: {helm.sh/hook: pre-install}
spec:
  backoffLimit: 2
  template:
    {{- include "fragpack.pod" (dict "root" $ "labels" $labels "args" $args "values" $values "isJob" true "volumes" $volumes) | nindent 4 }}
{{- end }}
{{- end }}
