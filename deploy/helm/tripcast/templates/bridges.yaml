{{- range $name, $values := .Values.bridges }}
{{- $bridge := dict "root" $ "name" (printf "bridge-%s" $name) "command" "bridge" "values" $values "fixed" dict }}
---
{{ include "tripcast.configMap" $bridge }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "tripcast.metadata" $bridge | nindent 2 }}
spec:
  replicas: {{ dig "replicas" 1 $values }}
  # Two that read another cluster would keep fencing each other.
  strategy: {type: Recreate}
  selector:
    matchLabels: {{- include "tripcast.selector" $bridge | nindent 6 }}
  template: {{- include "tripcast.pod" $bridge | nindent 4 }}
{{- end }}
