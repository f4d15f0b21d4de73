# Prometheus alerts for a Poplar server, scraped as the job "poplar".
# docs/operations.md says what to do about each.
groups:
  - name: poplar
    rules:
      - alert: PoplarDown
        expr: up{job="poplar"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer"

      - alert: PoplarTaskDown
        expr: poplar_task_up == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The store of task {{ $labels.task }} cannot be opened"

      - alert: PoplarHeldUp
        expr: poplar_held_up == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Task {{ $labels.task }} needs an operator"

      - alert: PoplarWaiting
        expr: poplar_waiting == 1 unless poplar_held_up == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "Task {{ $labels.task }} has waited an hour for the helper"

      # Until a task has a result, the age is the time since its server could have had one.
      - alert: PoplarNoResult
        expr: |
          (
            poplar_last_result_age_seconds
            or time() - (poplar_grace_seconds + on (job, instance) group_left process_start_time_seconds)
          ) > 2 * poplar_window_seconds
          unless poplar_retired == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Task {{ $labels.task }} has given no result for two windows"

      - alert: PoplarBatchAborted
        expr: delta(poplar_accounted_reports{fate="spent"}[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A batch of task {{ $labels.task }} was aborted, and its reports are spent"

      - alert: PoplarReportsDropped
        expr: |
          delta(poplar_accounted_reports{fate="dropped"}[1h])
          > ignoring (fate) 0.01 * delta(poplar_acknowledged_reports[1h])
        labels: {severity: warning}
        annotations:
          summary: "Task {{ $labels.task }} drops over 1% of its reports"

      - alert: PoplarReportsRefused
        expr: |
          sum without (outcome) (rate(poplar_reports_total{outcome!="accepted"}[1h]))
          > 0.05 * sum without (outcome) (rate(poplar_reports_total[1h]))
          unless poplar_retired == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Task {{ $labels.task }} refuses over 5% of the reports that it is sent"

      - alert: PoplarOverloaded
        expr: rate(poplar_refused_connections_total[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} turns connections away"

      - alert: PoplarDiskFilling
        expr: poplar_disk_free_bytes < 1e9 or predict_linear(poplar_disk_free_bytes[6h], 6 * 3600) < 0
        for: 30m
        labels: {severity: critical}
        annotations:
          summary: "The disk of {{ $labels.instance }} is nearly full, or will be within six hours"

      - alert: PoplarReloadFailed
        expr: poplar_reload_failed == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its new settings, and runs with the old ones"

      - alert: PoplarCertificateExpiring
        expr: poplar_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.instance }} expires within 14 days"
