apiVersion: v1
kind: Service
metadata:
  name: {{ include "hibridge.fullname" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "hibridge.labels" . | nindent 4 }}
  {{- with .Values.service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ .Values.service.type }}
  selector:
    {{- include "hibridge.selectorLabels" . | nindent 4 }}
  ports:
    - name: http
      port: {{ .Values.service.port }}
      targetPort: http
---
# Gives the pods their stable names. With no port, the ServiceMonitor does not scrape them twice.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "hibridge.fullname" . }}-headless
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "hibridge.labels" . | nindent 4 }}
spec:
  clusterIP: None
  selector:
    {{- include "hibridge.selectorLabels" . | nindent 4 }}
