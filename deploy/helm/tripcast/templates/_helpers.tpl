{{/*
Each template takes a component: a dict of
  root     the chart's context
  name     worker, dashboard, topics or bridge-NAME
  command  the tripcast command that it runs
  values   its own part of the values
  fixed    the settings that the chart's ports and volumes depend on
  port     of its HTTP server, if it has one
*/}}

{{/* Short enough for the labels that a StatefulSet makes of it. */}}
{{- define "tripcast.name" -}}
{{- if gt (len .root.Release.Name) 40 }}{{ fail "use a release name of at most 40 characters" }}{{ end -}}
{{ .root.Release.Name }}-{{ .name }}
{{- end }}

{{- define "tripcast.selector" -}}
app.kubernetes.io/name: tripcast
app.kubernetes.io/instance: {{ .root.Release.Name | quote }}
app.kubernetes.io/component: {{ .name }}
{{- end }}

{{- define "tripcast.metadata" -}}
name: {{ include "tripcast.name" . }}
labels:
  {{- include "tripcast.selector" . | nindent 2 }}
  app.kubernetes.io/managed-by: {{ .root.Release.Service }}
  helm.sh/chart: {{ .root.Chart.Name }}-{{ .root.Chart.Version }}
{{- end }}

{{- define "tripcast.toml" -}}
{{- $settings := dict }}
{{- range list .root.Values.settings .values.settings }}
  {{- range $key, $value := . }}
    {{- $key = replace "-" "_" $key }}
    {{- if regexMatch "(^token|password|secret)$" $key }}
      {{- fail (printf "%s would be readable in a ConfigMap; give it under secretSettings, or the token as tokenSecret" $key) }}
    {{- else if hasKey $.fixed $key }}
      {{- fail (printf "the chart sets %s itself" $key) }}
    {{- end }}
    {{- $_ := set $settings $key $value }}
  {{- end }}
{{- end }}
{{- $_ := required "set settings.broker" $settings.broker }}
{{- if .port }}
  {{- $service := include "tripcast.name" . }}
  {{- $inNamespace := printf "%s.%s" $service .root.Release.Namespace }}
  {{- $names := list $service $inNamespace (printf "%s.svc" $inNamespace) (printf "%s.svc.cluster.local" $inNamespace) }}
  {{- $given := $settings.allowed_host | default list }}
  {{- $_ := set $settings "allowed_host" (concat $names (kindIs "string" $given | ternary (list $given) $given)) }}
{{- end }}
{{- merge $settings .fixed | toToml }}
{{- end }}

{{- define "tripcast.configMap" -}}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "tripcast.metadata" . | nindent 2 }}
  {{- with .annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
data:
  tripcast.toml: {{ include "tripcast.toml" . | toJson }}
{{- end }}

{{- define "tripcast.service" -}}
apiVersion: v1
kind: Service
metadata:
  {{- include "tripcast.metadata" . | nindent 2 }}
spec:
  selector: {{- include "tripcast.selector" . | nindent 4 }}
  ports:
    - {name: http, port: {{ .port }}, targetPort: http}
{{- end }}

{{/* A pod's template. It may also be given readyPath, hasData, dataClaim, affinity and restartPolicy. */}}
{{- define "tripcast.pod" -}}
{{- $all := .root.Values }}
{{- $secrets := merge dict (.values.secretSettings | default dict | deepCopy) (deepCopy $all.secretSettings) }}
{{- if .port }}
  {{- $_ := required "set tokenSecret.name to a Secret that holds the HTTP token" $all.tokenSecret.name }}
  {{- $_ := set $secrets "token" $all.tokenSecret }}
{{- end -}}
metadata:
  labels: {{- include "tripcast.selector" . | nindent 4 }}
  annotations:
    # Settings are read at start-up, so a change must replace the pods.
    checksum/settings: {{ include "tripcast.toml" . | sha256sum | quote }}
    {{- with $all.podAnnotations }}{{ toYaml . | nindent 4 }}{{ end }}
spec:
  restartPolicy: {{ .restartPolicy | default "Always" }}
  {{- with $all.serviceAccountName }}
  serviceAccountName: {{ quote . }}
  {{- end }}
  automountServiceAccountToken: false
  enableServiceLinks: false
  securityContext:
    runAsNonRoot: true
    runAsUser: 10001
    runAsGroup: 10001
    fsGroup: 10001
    fsGroupChangePolicy: OnRootMismatch
    seccompProfile: {type: RuntimeDefault}
  {{- with $all.image.pullSecrets }}
  imagePullSecrets:
    {{- range . }}
    - name: {{ quote . }}
    {{- end }}
  {{- end }}
  {{- with $all.nodeSelector }}
  nodeSelector: {{- toYaml . | nindent 4 }}
  {{- end }}
  {{- with $all.tolerations }}
  tolerations: {{- toYaml . | nindent 4 }}
  {{- end }}
  {{- with .affinity }}
  affinity: {{- toYaml . | nindent 4 }}
  {{- end }}
  containers:
    - name: {{ .command }}
      image: "{{ required "set image.repository" $all.image.repository }}:{{ required "set image.tag" $all.image.tag }}"
      imagePullPolicy: {{ $all.image.pullPolicy }}
      args: [{{ .command }}]
      env:
        # A variable, so that a command run with `kubectl exec` has the same settings.
        - {name: TRIPCAST_CONFIG, value: /etc/tripcast/settings/tripcast.toml}
        {{- range $setting, $source := $secrets }}
        - name: TRIPCAST_{{ upper $setting }}
          valueFrom:
            secretKeyRef: {{ toJson $source }}
        {{- end }}
      securityContext:
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: {drop: [ALL]}
      {{- with .values.resources }}
      resources: {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- if .port }}
      ports:
        - {name: http, containerPort: {{ .port }}}
      startupProbe:
        httpGet: {path: /healthz, port: http}
        periodSeconds: 2
        timeoutSeconds: 5
        failureThreshold: 150
      livenessProbe:
        httpGet: {path: /healthz, port: http}
        periodSeconds: 10
        timeoutSeconds: 10
        failureThreshold: 6
      # Patient enough to pass over a rebalance, which all workers go through at once.
      readinessProbe:
        httpGet: {path: {{ .readyPath | default "/healthz" }}, port: http}
        periodSeconds: 5
        timeoutSeconds: 5
        failureThreshold: 4
      {{- end }}
      volumeMounts:
        - {name: settings, mountPath: /etc/tripcast/settings, readOnly: true}
        - {name: tmp, mountPath: /tmp}
        {{- if .hasData }}
        - {name: data, mountPath: /data}
        {{- end }}
        {{- range $index, $name := concat $all.files.secrets $all.files.configMaps }}
        - {name: files-{{ $index }}, mountPath: "/etc/tripcast/files/{{ $name }}", readOnly: true}
        {{- end }}
  volumes:
    - name: settings
      configMap: {name: {{ include "tripcast.name" . }}}
    - name: tmp
      emptyDir: {}
    {{- with .dataClaim }}
    - name: data
      persistentVolumeClaim: {claimName: {{ quote . }}}
    {{- end }}
    {{- range $index, $name := $all.files.secrets }}
    - name: files-{{ $index }}
      secret: {secretName: {{ quote $name }}, defaultMode: 288} # 0440
    {{- end }}
    {{- range $index, $name := $all.files.configMaps }}
    - name: files-{{ add $index (len $all.files.secrets) }}
      configMap: {name: {{ quote $name }}}
    {{- end }}
{{- end }}
