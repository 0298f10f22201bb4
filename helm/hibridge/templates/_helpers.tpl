{{- define "hibridge.name" -}}
{{- default .Chart.Name .Values.nameOverride | trunc 63 | trimSuffix "-" }}
{{- end }}

{{/* At most 52 characters: Kubernetes adds 11 to a StatefulSet's name to make a label. */}}
{{- define "hibridge.fullname" -}}
{{- $name := include "hibridge.name" . }}
{{- $joined := contains $name .Release.Name | ternary .Release.Name (printf "%s-%s" .Release.Name $name) }}
{{- default $joined .Values.fullnameOverride | trunc 52 | trimSuffix "-" }}
{{- end }}

{{- define "hibridge.instanceLabels" -}}
app.kubernetes.io/name: {{ include "hibridge.name" . | quote }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{/* The component keeps the test's pod out of the Service. */}}
{{- define "hibridge.selectorLabels" -}}
{{ include "hibridge.instanceLabels" . }}
app.kubernetes.io/component: bridge
{{- end }}

{{- define "hibridge.labels" -}}
{{ include "hibridge.selectorLabels" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- end }}

{{- define "hibridge.image" -}}
{{ .Values.image.repository }}:{{ default .Chart.AppVersion .Values.image.tag }}
{{- end }}

{{/*
The groups of replicas, as a JSON list: one for each shard, or a single one.
Each has its name, its shard, the labels that select its pods, and its bridge.yaml.
*/}}
{{- define "hibridge.groups" -}}
{{- include "hibridge.validate" . }}
{{- $groups := list }}
{{- range $shard := default (list dict) .Values.cluster.shards }}
  {{- $name := include "hibridge.fullname" $ }}
  {{- $selector := include "hibridge.selectorLabels" $ | fromYaml }}
  {{- $config := deepCopy $.Values.config }}
  {{- with $shard.name }}
    {{- $name = printf "%s-%s" $name . }}
    {{- if gt (len $name) 52 }}
      {{- fail (printf "%s is longer than 52 characters: shorten the shard's name, or set fullnameOverride" $name) }}
    {{- end }}
    {{- $_ := set $selector "hibridge/shard" . }}
    {{- range $key, $section := default dict (get $.Values.shardConfig .) }}
      {{- $_ := set $config $key (deepCopy $section) }}
    {{- end }}
  {{- end }}
  {{- if $.Values.cluster.nats }}
    {{- $cluster := set (deepCopy $.Values.cluster) "replica" "${POD_NAME}" }}
    {{- with $shard.name }}{{ $_ := set $cluster "shard" . }}{{ end }}
    {{- $_ := set $config "cluster" $cluster }}
    {{- if contains "/" (dig "xmpp" "jid" "" $config) }}
      {{- fail "in a cluster xmpp.jid takes no resource: each pod uses its own name" }}
    {{- end }}
  {{- end }}
  {{- $listen := printf "0.0.0.0:%d" (int $.Values.containerPort) }}
  {{- $_ := set $config "http" (set (default dict $config.http) "listen" $listen) }}
  {{- $_ = set $config "data_dir" "/data" }}
  {{- $_ = set $config "mappings" (append (default list $config.mappings) "/etc/hibridge/mappings") }}
  {{- $groups = append $groups (dict "name" $name "shard" $shard.name "selector" $selector "config" (toYaml $config)) }}
{{- end }}
{{- toJson $groups }}
{{- end }}

{{/*
A `history.max_size` for a claim that the bridge's own 2 GiB would fill, or nothing. A full volume
stops intake, and merging needs a quarter more room than the history. It is only suggested, since
setting it would delete history in an upgrade.
*/}}
{{- define "hibridge.historyLimit" -}}
{{- if and .Values.persistence.enabled (not .Values.persistence.existingClaim) }}
  {{- $size := .Values.persistence.size }}
  {{- $number := regexFind "^[0-9.]+" $size }}
  {{- $units := dict "" 1 "k" 1e3 "M" 1e6 "G" 1e9 "Ki" 1024 "Mi" 1048576 "Gi" 1073741824 }}
  {{- with get $units (trimPrefix $number $size) }}
    {{- $mib := divf (mulf $number . 0.7) 1048576 | int }}
    {{- if lt $mib 2048 }}{{ max $mib 1 }} MiB{{ end }}
  {{- end }}
{{- end }}
{{- end }}

{{- define "hibridge.validate" -}}
{{- $shards := list }}
{{- range .Values.cluster.shards }}{{ $shards = append $shards .name }}{{ end }}
{{- $several := or (gt (int .Values.replicas) 1) $shards }}
{{- if and (or $several .Values.cluster) (not .Values.cluster.nats) }}
  {{- fail "replicas and shards need cluster.nats: without it each pod would be a bridge of its own" }}
{{- end }}
{{- if and $several .Values.persistence.existingClaim }}
  {{- fail "persistence.existingClaim can serve only one pod" }}
{{- end }}
{{- range keys .Values.shardConfig }}
  {{- if not (has . $shards) }}{{ fail (printf "shardConfig names %s, which is not in cluster.shards" .) }}{{ end }}
{{- end }}
{{- if and .Values.existingConfigMap (or .Values.config .Values.shardConfig) }}
  {{- fail "set config or existingConfigMap, not both" }}
{{- end }}
{{- if and .Values.existingMappingsConfigMap .Values.mappings }}
  {{- fail "set mappings or existingMappingsConfigMap, not both" }}
{{- end }}
{{- end }}

{{/* Takes the root context and a group, as a list. */}}
{{- define "hibridge.affinity" -}}
{{- $values := (first .).Values }}
{{- $affinity := deepCopy $values.affinity }}
{{- if and (gt (int $values.replicas) 1) (ne $values.antiAffinity.mode "none") (not $affinity.podAntiAffinity) }}
  {{- $term := dict "topologyKey" $values.antiAffinity.topologyKey "labelSelector" (dict "matchLabels" (last .).selector) }}
  {{- $rule := eq $values.antiAffinity.mode "required" | ternary $term (dict "weight" 100 "podAffinityTerm" $term) }}
  {{- $key := printf "%sDuringSchedulingIgnoredDuringExecution" $values.antiAffinity.mode }}
  {{- $_ := set $affinity "podAntiAffinity" (dict $key (list $rule)) }}
{{- end }}
{{- toYaml $affinity }}
{{- end }}
