{{- if not .Values.existingMappingsConfigMap }}
{{- $files := dict }}
{{- range $name, $content := .Values.mappings }}
{{- $_ := set $files $name (kindIs "string" $content | ternary $content (toYaml $content)) }}
{{- end }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "hibridge.fullname" . }}-mappings
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "hibridge.labels" . | nindent 4 }}
data:
  {{- toYaml $files | nindent 2 }}
{{- end }}
