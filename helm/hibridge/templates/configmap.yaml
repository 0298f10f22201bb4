{{- if not .Values.existingConfigMap }}
{{- range include "hibridge.groups" . | fromJsonArray }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ .name }}-config
  namespace: {{ $.Release.Namespace | quote }}
  labels:
    {{- include "hibridge.labels" $ | nindent 4 }}
data:
  bridge.yaml: |
    {{- .config | nindent 4 }}
{{- end }}
{{- end }}
