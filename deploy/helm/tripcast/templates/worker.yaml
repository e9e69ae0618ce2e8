{{- $fixed := dict "host" "0.0.0.0" "worker_port" 6066 "data_dir" "/data" }}
{{- $worker := dict "root" . "name" "worker" "command" "worker" "values" .Values.worker "fixed" $fixed "port" 6066 "readyPath" "/readyz" "hasData" true }}
{{- $peers := dict "labelSelector" (dict "matchLabels" (include "tripcast.selector" $worker | fromYaml)) "topologyKey" "kubernetes.io/hostname" }}
{{- $apart := dict "podAntiAffinity" (dict "preferredDuringSchedulingIgnoredDuringExecution" (list (dict "weight" 100 "podAffinityTerm" $peers))) }}
{{- $_ := set $worker "affinity" (.Values.worker.affinity | default $apart) }}
{{- include "tripcast.configMap" $worker }}
---
{{ include "tripcast.service" $worker }}
---
# One address for each worker, ready or not, for Prometheus to find.
apiVersion: v1
kind: Service
metadata:
  {{- include "tripcast.metadata" (dict "root" . "name" "workers") | nindent 2 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {{- include "tripcast.selector" $worker | nindent 4 }}
  ports:
    - {name: http, port: {{ $worker.port }}, targetPort: http}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "tripcast.metadata" $worker | nindent 2 }}
spec:
  replicas: {{ .Values.worker.replicas }}
  serviceName: {{ include "tripcast.name" (dict "root" . "name" "workers") }}
  # They start together, so each gets what its volume holds. An upgrade still takes one at a time.
  podManagementPolicy: Parallel
  minReadySeconds: 10
  selector:
    matchLabels: {{- include "tripcast.selector" $worker | nindent 6 }}
  template: {{- include "tripcast.pod" $worker | nindent 4 }}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.worker.storage.className }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: {storage: {{ quote .Values.worker.storage.size }}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "tripcast.metadata" $worker | nindent 2 }}
spec:
  maxUnavailable: {{ .Values.worker.maxUnavailable }}
  selector:
    matchLabels: {{- include "tripcast.selector" $worker | nindent 6 }}
