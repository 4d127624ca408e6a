# Example alert rules for flubberd. They expect its scrape job to be named "flubber".
groups:
  - name: flubber
    rules:
      - alert: FlubberDown
        expr: up{job="flubber"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: flubberd on {{ $labels.instance }} does not answer, so its guests' disks may hang.

      - alert: FlubberDiskStalled
        expr: flubber_disk_stalled_seconds > 10 or flubber_disk_responding == 0
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: Disk {{ $labels.disk }} has work and finishes none.

      - alert: FlubberVolumeDown
        expr: flubber_volume_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Volume {{ $labels.volume }} is not being served, or its requests fail; flubberctl status says why.

      - alert: FlubberVolumeFailing
        expr: flubber_volume_problem{severity="failing"} == 1
        labels: {severity: critical}
        annotations:
          summary: "Requests to volume {{ $labels.volume }} fail or wait: {{ $labels.problem }}. flubberctl status gives the fix."

      - alert: FlubberVolumeAtRisk
        expr: flubber_volume_problem{severity="warning"} == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Volume {{ $labels.volume }} is at risk: {{ $labels.problem }}. flubberctl status gives the fix."

      - alert: FlubberIOErrors
        expr: increase(flubber_vm_errors_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: Requests of {{ $labels.vm }} are failing on disk {{ $labels.disk }}.

      - alert: FlubberBacklogNearTimeout
        expr: flubber_vm_backlog_seconds > 20
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The backlog of {{ $labels.vm }} nears the 30 s at which guests give up on a disk.

      # A VM's own cap or queue is not the host's fault, so those reasons raise no alert.
      - alert: FlubberTargetMissed
        expr: avg_over_time(flubber_vm_target_missed{reason!~"capped|deep-queue"}[5m]) > 0.5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.vm }} is missing its target: {{ $labels.reason }}."

      - alert: FlubberLatencyAboveTarget
        expr: |
          sum without (disk) (rate(flubber_vm_request_duration_seconds_sum[5m]))
            / sum without (disk) (rate(flubber_vm_request_duration_seconds_count[5m]))
            > 1.05 * flubber_vm_target_latency_seconds
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The mean latency of {{ $labels.vm }} is {{ $value | humanizeDuration }}, above its target.

      # The histogram's buckets double, which is too coarse to hold against a target.
      - alert: FlubberP99AboveTarget
        expr: quantile_over_time(0.5, flubber_vm_p99_latency_seconds[5m]) > 1.1 * flubber_vm_target_p99_latency_seconds
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The p99 latency of {{ $labels.vm }} is {{ $value | humanizeDuration }}, above its target.

      - alert: FlubberDiskOverbooked
        expr: flubber_disk_promised_ratio > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The floors on disk {{ $labels.disk }} take {{ $value | humanizePercentage }} of it.
