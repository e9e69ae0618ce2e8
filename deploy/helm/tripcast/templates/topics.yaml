{{- if .Values.topics.enabled }}
{{- $hook := dict "helm.sh/hook" "pre-install,pre-upgrade" "helm.sh/hook-delete-policy" "before-hook-creation" }}
{{- $topics := dict "root" . "name" "topics" "command" "topics" "values" .Values.topics "fixed" dict "restartPolicy" "Never" }}
{{- $_ := set $topics "annotations" (merge (dict "helm.sh/hook-weight" "-1") $hook) }}
{{- include "tripcast.configMap" $topics }}
---
# It is kept until the next upgrade, since its log warns of topics that fall short.
apiVersion: batch/v1
kind: Job
metadata:
  {{- include "tripcast.metadata" $topics | nindent 2 }}
  annotations: {{- toYaml $hook | nindent 4 }}
spec:
  backoffLimit: 3
  template: {{- include "tripcast.pod" $topics | nindent 4 }}
{{- end }}
