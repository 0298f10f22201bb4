{{- $name := include "hibridge.fullname" . }}
{{- $claimsVolume := and .Values.persistence.enabled (not .Values.persistence.existingClaim) }}
{{- range $group := include "hibridge.groups" . | fromJsonArray }}
{{- with $ }}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $group.name }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "hibridge.labels" . | nindent 4 }}
spec:
  replicas: {{ .Values.replicas }}
  serviceName: {{ $name }}-headless
  # With OrderedReady, a pod that a bad config keeps from starting would block the fix too.
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      {{- toYaml $group.selector | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (dict) $group.selector (include "hibridge.labels" . | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      annotations:
        checksum/config: {{ sha256sum $group.config | quote }}
        {{- with .Values.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: {{ .Values.terminationGracePeriodSeconds }}
      securityContext:
        {{- toYaml .Values.podSecurityContext | nindent 8 }}
      {{- range $key := list "imagePullSecrets" "priorityClassName" "nodeSelector" "tolerations" }}
      {{- with get $.Values $key }}
      {{- toYaml (dict $key .) | nindent 6 }}
      {{- end }}
      {{- end }}
      affinity:
        {{- include "hibridge.affinity" (list . $group) | nindent 8 }}
      containers:
        - name: hibridge
          image: {{ include "hibridge.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args: [run, --config, /etc/hibridge/config/bridge.yaml]
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            {{- with $group.shard }}
            - name: SHARD
              value: {{ . | quote }}
            {{- end }}
            {{- with .Values.env }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          {{- with .Values.existingSecret }}
          envFrom:
            - secretRef:
                name: {{ . | quote }}
          {{- end }}
          ports:
            - name: http
              containerPort: {{ .Values.containerPort }}
          {{- /* Readiness ignores the links: an XMPP or MQTT outage must leave the REST API in its Service. */}}
          {{- range $probe, $path := dict "startupProbe" "/healthz" "livenessProbe" "/healthz" "readinessProbe" "/readyz?links=ignore" }}
          {{ $probe }}:
            httpGet:
              path: {{ $path }}
              port: http
              scheme: {{ $.Values.scheme }}
            {{- toYaml (get $.Values $probe) | nindent 12 }}
          {{- end }}
          resources:
            {{- toYaml .Values.resources | nindent 12 }}
          securityContext:
            {{- toYaml .Values.securityContext | nindent 12 }}
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - name: data
              mountPath: /data
            - name: config
              mountPath: /etc/hibridge/config
              readOnly: true
            - name: mappings
              mountPath: /etc/hibridge/mappings
              readOnly: true
            {{- if .Values.existingSecret }}
            - name: secrets
              mountPath: /etc/hibridge/secrets
              readOnly: true
            {{- end }}
            {{- with .Values.extraVolumeMounts }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
      volumes:
        - name: config
          configMap:
            name: {{ default (printf "%s-config" $group.name) .Values.existingConfigMap | quote }}
        - name: mappings
          configMap:
            name: {{ default (printf "%s-mappings" $name) .Values.existingMappingsConfigMap | quote }}
        {{- with .Values.existingSecret }}
        - name: secrets
          secret:
            secretName: {{ . | quote }}
        {{- end }}
        {{- if not .Values.persistence.enabled }}
        - name: data
          emptyDir: {}
        {{- else if not $claimsVolume }}
        - name: data
          persistentVolumeClaim:
            claimName: {{ .Values.persistence.existingClaim | quote }}
        {{- end }}
        {{- with .Values.extraVolumes }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
  {{- if $claimsVolume }}
  volumeClaimTemplates:
    - metadata:
        name: data
        # No version here: this part of a StatefulSet cannot change in an upgrade.
        labels:
          {{- toYaml $group.selector | nindent 10 }}
      spec:
        accessModes: {{ toJson .Values.persistence.accessModes }}
        {{- with .Values.persistence.storageClass }}
        storageClassName: {{ . | quote }}
        {{- end }}
        resources:
          requests:
            storage: {{ .Values.persistence.size | quote }}
  {{- end }}
{{- end }}
{{- end }}
