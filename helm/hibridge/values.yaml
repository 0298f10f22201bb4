image:
  # No image is published: build deploy/Dockerfile, push it, and name it here.
  repository: hibridge
  # Default: the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []
nameOverride: ""
fullnameOverride: ""

# bridge.yaml. The chart sets `data_dir` and `http.listen`, and adds its folder to `mappings`.
# Write secrets as ${KEY}, for a key of `existingSecret`. A change restarts the pod.
config: {}
#  mqtt:
#    - url: mqtt://mosquitto:1883
#  xmpp:
#    jid: bridge@example.org/main
#    password: ${XMPP_PASSWORD}
#  access:
#    - token: ${API_TOKEN}
#      allow: [read, control, report, admin]
#  profiles: [zigbee2mqtt]

# Instead of `config`: a ConfigMap whose key bridge.yaml is the whole config. It must say
# `data_dir: /data`, listen on 0.0.0.0 at `containerPort`, and list /etc/hibridge/mappings if used.
# Give it a `history.max_size` that fits the volume.
existingConfigMap: ""

# Mapping files by name, as text or as YAML. A change takes effect without a restart.
mappings: {}
# Instead of `mappings`: a ConfigMap of mapping files.
existingMappingsConfigMap: ""

# Each key of this Secret is an environment variable, and a file in /etc/hibridge/secrets.
existingSecret: ""

# Pods, in each shard if there are shards. More than one needs `cluster.nats`.
replicas: 1

# The config's `cluster` section; the chart adds `replica` and `shard`. Each shard is a StatefulSet.
# An existingConfigMap must repeat the section, with `replica: ${POD_NAME}` and `shard: ${SHARD}`.
cluster: {}
#  nats: [nats://nats:4222]
#  credentials_file: /etc/hibridge/secrets/nats.creds
#  shards:
#    - { name: north, devices: ["north/*"] }
#    - { name: rest }

# By shard: sections that replace those of `config`, such as the shard's own brokers.
shardConfig: {}

# These two apply to the pods of one shard, where there are several.
podDisruptionBudget:
  enabled: true
  maxUnavailable: 1
antiAffinity:
  # preferred, required or none. A podAntiAffinity under `affinity` comes first.
  mode: preferred
  topologyKey: kubernetes.io/hostname

# Further variables, such as RUST_LOG or OTEL_EXPORTER_OTLP_ENDPOINT.
env: []
extraVolumes: []
extraVolumeMounts: []

containerPort: 8080
# HTTPS if the config turns on TLS: for the probes, the ServiceMonitor and the test.
scheme: HTTP

persistence:
  # Without it, history and devices end with the pod.
  enabled: true
  existingClaim: ""
  # Default: the cluster's default class.
  storageClass: ""
  accessModes: [ReadWriteOnce]
  # Keep config.history.max_size, 2 GiB by default, to 70% of this: a full volume stops intake.
  size: 2Gi

service:
  type: ClusterIP
  port: 8080
  annotations: {}

ingress:
  enabled: false
  className: ""
  annotations: {}
  host: ""
  # A Secret with the host's certificate. Tokens should not travel without one.
  tlsSecretName: ""

serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}
  tlsConfig: {}

networkPolicy:
  enabled: false
  # Peers that may reach the HTTP port: by default, the pods of this namespace.
  from:
    - podSelector: {}
  # Egress rules, to which DNS is added. With none, egress is not restricted.
  egress: []

resources:
  requests:
    cpu: 50m
    memory: 64Mi
  limits:
    memory: 512Mi

podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile:
    type: RuntimeDefault

securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]

# Timings only: the chart sets the paths.
startupProbe:
  periodSeconds: 2
  timeoutSeconds: 5
  failureThreshold: 150
livenessProbe:
  periodSeconds: 20
  timeoutSeconds: 5
  failureThreshold: 3
readinessProbe:
  periodSeconds: 5
  timeoutSeconds: 5
  failureThreshold: 3

terminationGracePeriodSeconds: 30
podAnnotations: {}
podLabels: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
