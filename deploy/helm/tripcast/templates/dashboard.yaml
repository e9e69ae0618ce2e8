{{- if .Values.dashboard.enabled }}
{{- $claim := .Values.dashboard.indexClaim | default (include "tripcast.name" (dict "root" . "name" "dashboard")) }}
{{- $fixed := dict "host" "0.0.0.0" "port" 8050 "index_dir" "/data" }}
{{- $dashboard := dict "root" . "name" "dashboard" "command" "dashboard" "values" .Values.dashboard "fixed" $fixed "port" 8050 "hasData" true "dataClaim" $claim }}
{{- include "tripcast.configMap" $dashboard }}
---
{{ include "tripcast.service" $dashboard }}
{{- if not .Values.dashboard.indexClaim }}
---
# The index is the only copy of what Kafka's retention has deleted.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  {{- include "tripcast.metadata" $dashboard | nindent 2 }}
  annotations: {helm.sh/resource-policy: keep}
spec:
  accessModes: [ReadWriteOnce]
  {{- with .Values.worker.storage.className }}
  storageClassName: {{ quote . }}
  {{- end }}
  resources:
    requests: {storage: {{ quote .Values.worker.storage.size }}}
{{- end }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "tripcast.metadata" $dashboard | nindent 2 }}
spec:
  replicas: 1
  # Two cannot share an index.
  strategy: {type: Recreate}
  selector:
    matchLabels: {{- include "tripcast.selector" $dashboard | nindent 6 }}
  template: {{- include "tripcast.pod" $dashboard | nindent 4 }}
{{- end }}
