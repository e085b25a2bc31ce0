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
