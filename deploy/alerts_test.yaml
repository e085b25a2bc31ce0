# promtool test rules deploy/alerts_test.yaml
rule_files: [alerts.yaml]
tests:
  - name: one namespace does not hide another's outage
    interval: 1m
    input_series:
      - {series: 'fragpack_workers{job="north"}', values: 2x20}
      - {series: 'fragpack_workers{job="south"}', values: 2x5 stale}
    alert_rule_test:
      - {alertname: FragpackNoWorker, eval_time: 4m}
      - alertname: FragpackNoWorker
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: south, severity: critical}
            exp_annotations:
              summary: No worker is running and connected to the bus.
              runbook: docs/operations/failures.md#no-worker-is-running
  - name: a consumer that has stopped is named while its events are still there
    interval: 1m
    input_series:
      - {series: 'fragpack_workers{job="north"}', values: 2x20}
      - {series: 'fragpack_consumer_retention_ratio{job="north", consumer="billing"}', values: 0+0.05x20}
    alert_rule_test:
      - {alertname: FragpackConsumerBehind, eval_time: 9m}
      - alertname: FragpackConsumerBehind
        eval_time: 13m
        exp_alerts:
          - exp_labels: {job: north, consumer: billing, severity: warning}
            exp_annotations:
              summary: Retention will remove events that billing has not read.
              runbook: docs/operations/failures.md#a-consumer-or-a-sink-is-behind
  - name: FragpackStreamsDisagree fires for what a worker counts before its first scrape
    interval: 1m
    input_series:
      # A new pod, and then the same pod after a restart, whose count seems to stand still.
      - {series: 'fragpack_stream_disagreements_total{job="north", instance="a"}', values: _x30 1x60}
      - {series: 'process_start_time_seconds{job="north", instance="a"}', values: _x30 1790x29 3590x30}
    alert_rule_test:
      - alertname: FragpackStreamsDisagree
        eval_time: 31m
        exp_alerts: &disagreements
          - exp_labels: {job: north, severity: critical}
            exp_annotations:
              summary: The bus has lost stored messages. See the workers' logs.
              runbook: docs/operations/failures.md#the-power-has-failed
      - {alertname: FragpackStreamsDisagree, eval_time: 50m}
      - {alertname: FragpackStreamsDisagree, eval_time: 61m, exp_alerts: *disagreements}
  - name: FragpackForeignMessages fires for what a worker counts before its first scrape
    interval: 1m
    input_series:
      # A new pod, and then the same pod after a restart, whose count seems to stand still.
      - {series: 'fragpack_foreign_messages_total{job="north", instance="a"}', values: _x30 1x60}
      - {series: 'process_start_time_seconds{job="north", instance="a"}', values: _x30 1790x29 3590x30}
    alert_rule_test:
      - alertname: FragpackForeignMessages
        eval_time: 31m
        exp_alerts: &messages
          - exp_labels: {job: north, severity: warning}
            exp_annotations:
              summary: Something else publishes to the workers' own subjects, or stores them. See the workers' logs.
              runbook: docs/operations/failures.md#something-else-writes-to-the-workers-subjects
      - {alertname: FragpackForeignMessages, eval_time: 50m}
      - {alertname: FragpackForeignMessages, eval_time: 61m, exp_alerts: *messages}
  - name: FragpackSnapshotFaults fires for what a worker counts before its first scrape
    interval: 1m
    input_series:
      # A new pod, and then the same pod after a restart, whose count seems to stand still.
      - {series: 'fragpack_snapshot_faults_total{job="north", instance="a"}', values: _x30 3x60}
      - {series: 'process_start_time_seconds{job="north", instance="a"}', values: _x30 1790x29 3590x30}
    alert_rule_test:
      - alertname: FragpackSnapshotFaults
        eval_time: 31m
        exp_alerts: &faults
          - exp_labels: {job: north, severity: warning}
            exp_annotations:
              summary: Snapshots fail to store or load, so events cannot be trimmed.
              runbook: docs/operations/failures.md#snapshots-fail
      - {alertname: FragpackSnapshotFaults, eval_time: 50m}
      - {alertname: FragpackSnapshotFaults, eval_time: 61m, exp_alerts: *faults}
