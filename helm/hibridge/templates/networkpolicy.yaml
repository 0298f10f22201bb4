{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "hibridge.fullname" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "hibridge.labels" . | nindent 4 }}
spec:
  podSelector:
    matchLabels:
      {{- include "hibridge.selectorLabels" . | nindent 6 }}
  policyTypes:
    - Ingress
    {{- if .Values.networkPolicy.egress }}
    - Egress
    {{- end }}
  ingress:
    - ports:
        - port: http
      from:
        # The release's test. It also keeps the list from being empty, which would admit everyone.
        - podSelector:
            matchLabels:
              {{- include "hibridge.instanceLabels" . | nindent 14 }}
        {{- with .Values.networkPolicy.from }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
  {{- with .Values.networkPolicy.egress }}
  egress:
    - ports:
        - { port: 53, protocol: UDP }
        - { port: 53, protocol: TCP }
    {{- toYaml . | nindent 4 }}
  {{- end }}
{{- end }}
