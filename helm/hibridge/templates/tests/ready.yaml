apiVersion: v1
kind: Pod
metadata:
  name: {{ include "hibridge.fullname" . }}-test
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "hibridge.instanceLabels" . | nindent 4 }}
    app.kubernetes.io/component: test
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation
spec:
  restartPolicy: Never
  automountServiceAccountToken: false
  enableServiceLinks: false
  securityContext:
    {{- toYaml .Values.podSecurityContext | nindent 4 }}
  {{- range $key := list "imagePullSecrets" "nodeSelector" "tolerations" }}
  {{- with get $.Values $key }}
  {{- toYaml (dict $key .) | nindent 2 }}
  {{- end }}
  {{- end }}
  containers:
    - name: ready
      image: {{ include "hibridge.image" . | quote }}
      imagePullPolicy: {{ .Values.image.pullPolicy }}
      # Unlike the readiness probe, this wants every link up.
      args:
        - health
        - --ready
        - --url
        - {{ lower .Values.scheme }}://{{ include "hibridge.fullname" . }}:{{ .Values.service.port }}
      resources:
        {{- toYaml .Values.resources | nindent 8 }}
      securityContext:
        {{- toYaml .Values.securityContext | nindent 8 }}
