{{- if .Values.dashboard.enabled }}
{{- $claim := .Values.dashboard.indexClaim }}
{{- $fixed := dict "host" "0.0.0.0" "port" 8050 }}
{{- if $claim }}{{ $_ := set $fixed "index_dir" "/data" }}{{ end }}
{{- $dashboard := dict "root" . "name" "dashboard" "command" "dashboard" "values" .Values.dashboard "fixed" $fixed "port" 8050 "hasData" $claim "dataClaim" $claim }}
{{- include "tripcast.configMap" $dashboard }}
---
{{ include "tripcast.service" $dashboard }}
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
