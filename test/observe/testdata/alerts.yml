# For promtool test rules. Each alert has one series that raises it and one that must not.
rule_files: [../../../etc/prometheus/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="flubber",instance="down"}', values: 0x20}
      - {series: 'up{job="other",instance="down"}', values: 0x20}
      - {series: 'flubber_disk_stalled_seconds{disk="stalled"}', values: 0+60x20}
      - {series: 'flubber_disk_stalled_seconds{disk="well"}', values: 0x20}
      - {series: 'flubber_disk_responding{disk="silent"}', values: 0x20}
      - {series: 'flubber_disk_promised_ratio{disk="full"}', values: 1.5x20}
      - {series: 'flubber_disk_promised_ratio{disk="well"}', values: 0.9x20}
      - {series: 'flubber_volume_up{volume="gone"}', values: 0x20}
      - {series: 'flubber_volume_up{volume="well"}', values: 1x20}
      - {series: 'flubber_volume_problem{volume="full",problem="no-space",severity="failing"}', values: 1x20}
      - {series: 'flubber_volume_problem{volume="open",problem="unlocked",severity="warning"}', values: 1x20}
      - {series: 'flubber_volume_problem{volume="well",severity="failing"}', values: 0x20}
      - {series: 'flubber_vm_errors_total{vm="db",disk="a"}', values: 0+1x20}
      - {series: 'flubber_vm_errors_total{vm="well",disk="a"}', values: 7x20}
      - {series: 'flubber_vm_backlog_seconds{vm="db",disk="a"}', values: 25x20}
      - {series: 'flubber_vm_backlog_seconds{vm="well",disk="a"}', values: 2x20}
      - {series: 'flubber_vm_target_missed{vm="db",reason="overbooked"}', values: 1x17 0 1 1}
      - {series: 'flubber_vm_target_missed{vm="well",reason="overbooked"}', values: 0x17 1 0 0}
      - {series: 'flubber_vm_target_missed{vm="well",reason="capped"}', values: 1x20}
      # db has a mean of 100 ms over its two disks, and well one of 50 ms.
      - {series: 'flubber_vm_request_duration_seconds_sum{vm="db",disk="a"}', values: 0+19x20}
      - {series: 'flubber_vm_request_duration_seconds_sum{vm="db",disk="b"}', values: 0+1x20}
      - {series: 'flubber_vm_request_duration_seconds_count{vm="db",disk="a"}', values: 0+100x20}
      - {series: 'flubber_vm_request_duration_seconds_count{vm="db",disk="b"}', values: 0+100x20}
      - {series: 'flubber_vm_request_duration_seconds_sum{vm="well",disk="a"}', values: 0+5x20}
      - {series: 'flubber_vm_request_duration_seconds_count{vm="well",disk="a"}', values: 0+100x20}
      - {series: 'flubber_vm_target_latency_seconds{vm="db"}', values: 0.06x20}
      - {series: 'flubber_vm_target_latency_seconds{vm="well"}', values: 0.06x20}
      - {series: 'flubber_vm_p99_latency_seconds{vm="db"}', values: 0.03x20}
      - {series: 'flubber_vm_p99_latency_seconds{vm="well"}', values: 0.01x17 0.9 0.01 0.01}
      - {series: 'flubber_vm_target_p99_latency_seconds{vm="db"}', values: 0.02x20}
      - {series: 'flubber_vm_target_p99_latency_seconds{vm="well"}', values: 0.02x20}
    promql_expr_test:
      - expr: sum without (alertstate, severity) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {value: 1, labels: '{alertname="FlubberDown",job="flubber",instance="down"}'}
          - {value: 1, labels: '{alertname="FlubberDiskStalled",disk="stalled"}'}
          - {value: 1, labels: '{alertname="FlubberDiskStalled",disk="silent"}'}
          - {value: 1, labels: '{alertname="FlubberDiskOverbooked",disk="full"}'}
          - {value: 1, labels: '{alertname="FlubberVolumeDown",volume="gone"}'}
          - {value: 1, labels: '{alertname="FlubberVolumeFailing",volume="full",problem="no-space"}'}
          - {value: 1, labels: '{alertname="FlubberVolumeAtRisk",volume="open",problem="unlocked"}'}
          - {value: 1, labels: '{alertname="FlubberIOErrors",vm="db",disk="a"}'}
          - {value: 1, labels: '{alertname="FlubberBacklogNearTimeout",vm="db",disk="a"}'}
          - {value: 1, labels: '{alertname="FlubberTargetMissed",vm="db",reason="overbooked"}'}
          - {value: 1, labels: '{alertname="FlubberLatencyAboveTarget",vm="db"}'}
          - {value: 1, labels: '{alertname="FlubberP99AboveTarget",vm="db"}'}
    alert_rule_test:
      - alertname: FlubberLatencyAboveTarget
        eval_time: 20m
        exp_alerts:
          - exp_labels: {vm: db, severity: warning}
            exp_annotations: {summary: "The mean latency of db is 100ms, above its target."}
