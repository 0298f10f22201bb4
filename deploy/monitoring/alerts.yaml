# Prometheus alert rules. They expect the scrape job to be called hibridge.
groups:
  - name: hibridge
    rules:
      - alert: HibridgeDown
        expr: up{job="hibridge"} == 0 or absent(up{job="hibridge"})
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: Prometheus cannot reach hibridge.

      - alert: HibridgeStoreFailing
        expr: hibridge_link_up{link="store"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The store cannot be written, so no message is acknowledged. Is the disk full?

      - alert: HibridgeLinkDown
        expr: hibridge_link_up{link!="store"} == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.link }} is down. `hibridge doctor` says why."

      - alert: HibridgeIntakeStopped
        # Only for a bridge that had readings in the day before.
        expr: rate(hibridge_samples_total[30m]) == 0 and increase(hibridge_samples_total[1d]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: No reading has been stored for half an hour.

      - alert: HibridgeDroppingData
        # The reasons left out are routine: repeats, other people's topics and strangers.
        expr: >-
          rate(hibridge_dropped_total{reason!~"unmatched_.*|repeated|redelivered|overlap|own_output|echo|stranger.*|unwanted"}[10m]) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.stage }} keeps dropping data: {{ $labels.reason }}."

      - alert: HibridgeMappingsBroken
        expr: hibridge_mappings_broken > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: An edit of the mappings was refused, and the next start would fail. Run `hibridge check`.

      - alert: HibridgeSlowDisk
        expr: histogram_quantile(0.9, rate(hibridge_commit_seconds_bucket[10m])) > 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: One commit in ten takes over a second.

      - alert: HibridgeUpkeepFailing
        expr: increase(hibridge_maintenance_failures_total[1h]) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Compaction or retention fails, so the store grows. The log has the cause.

      - alert: HibridgeControlFailing
        expr: >-
          sum without (outcome) (rate(hibridge_control_seconds_count{outcome=~"timeout|unavailable"}[15m]))
          / sum without (outcome) (rate(hibridge_control_seconds_count[15m])) > 0.5
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Most control requests do not reach their devices.

      - alert: HibridgeEventsWaiting
        expr: hibridge_event_backlog > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Alarms are not getting through to {{ $labels.target }}."
