# Prometheus rules. Scrape each namespace's workers as a job of its own.
# A worker may count something before its first scrape, which increase() would miss. So in its first 15 minutes,
# its whole count stands for the increase.
groups:
  - name: fragpack
    rules:
      - alert: FragpackNoWorker
        # Each job that has had a worker in the last day, and has none now; or none at all.
        expr: >-
          (max by (job) (max_over_time(fragpack_workers[1d])) unless max by (job) (fragpack_workers > 0))
          or absent(fragpack_workers > 0)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No worker is running and connected to the bus.
          runbook: docs/operations/failures.md#no-worker-is-running
      - alert: FragpackUnserved
        expr: max by (job) (fragpack_unserved_duties) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No worker accepts a class or the partitioner. Check --classes and --partitioner.
          runbook: docs/operations/failures.md#a-class-is-unserved
      - alert: FragpackStopped
        expr: max by (job) (fragpack_stopped_duties) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: An error has stopped a class or the partitioner. `packworker status` names it.
          runbook: docs/operations/failures.md#a-class-has-stopped
      - alert: FragpackStreamsDisagree
        expr: >-
          sum by (job) (
            (fragpack_stream_disagreements_total and on (job, instance) time() - process_start_time_seconds < 900)
            or increase(fragpack_stream_disagreements_total[15m])
          ) > 0
        labels: {severity: critical}
        annotations:
          summary: The bus has lost stored messages. See the workers' logs.
          runbook: docs/operations/failures.md#the-power-has-failed
      - alert: FragpackStreamEdited
        expr: max by (job) (fragpack_stream_hazards) > 0
        labels: {severity: critical}
        annotations:
          summary: A stream was edited so that the server may drop or repeat messages. `packworker status` names it.
          runbook: docs/operations/failures.md#somebody-has-changed-a-stream
      - alert: FragpackForeignMessages
        expr: >-
          sum by (job) (
            (fragpack_foreign_messages_total and on (job, instance) time() - process_start_time_seconds < 900)
            or increase(fragpack_foreign_messages_total[15m])
          ) > 0
        labels: {severity: warning}
        annotations:
          summary: "Something else publishes to the workers' own subjects, or stores them. See the workers' logs."
          runbook: docs/operations/failures.md#something-else-writes-to-the-workers-subjects
      - alert: FragpackTTLPaused
        expr: max by (job) (fragpack_clock_stopped) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The ttl is paused, so users who have left keep their bins."
          runbook: docs/operations/failures.md#the-ttl-is-paused
      - alert: FragpackLagging
        expr: max by (job, class) (fragpack_lag_requests) > 100000
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Class {{ $labels.class }} is not keeping up."
          runbook: docs/operations/failures.md#a-class-lags-or-the-backlog-fills
      - alert: FragpackOverloaded
        expr: max by (job) (fragpack_oldest_wait_seconds) > 2 or max by (job) (fragpack_refusing_calls) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Requests wait for seconds, or calls are refused. `packworker status` says which.
          runbook: docs/operations/failures.md#the-workers-are-overloaded
      - alert: FragpackBacklogFilling
        expr: max by (job) (fragpack_backlog_ratio) > 0.7
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The arrivals stream is filling up. At its limit producers are refused.
          runbook: docs/operations/failures.md#a-class-lags-or-the-backlog-fills
      - alert: FragpackConsumerBehind
        expr: max by (job, consumer) (fragpack_consumer_retention_ratio) > 0.5
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Retention will remove events that {{ $labels.consumer }} has not read."
          runbook: docs/operations/failures.md#a-consumer-or-a-sink-is-behind
      - alert: FragpackSnapshotFaults
        expr: >-
          sum by (job) (
            (fragpack_snapshot_faults_total and on (job, instance) time() - process_start_time_seconds < 900)
            or increase(fragpack_snapshot_faults_total[15m])
          ) > 2
        labels: {severity: warning}
        annotations:
          summary: "Snapshots fail to store or load, so events cannot be trimmed."
          runbook: docs/operations/failures.md#snapshots-fail
      - alert: FragpackRejecting
        expr: sum by (job) (rate(fragpack_rejections_total[5m])) / sum by (job) (rate(fragpack_requests_total[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: More than 5% of requests are rejected.
          runbook: docs/operations/failures.md#many-requests-are-rejected
