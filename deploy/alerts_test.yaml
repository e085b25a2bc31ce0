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
