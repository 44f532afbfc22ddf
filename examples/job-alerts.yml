# For livefs run, and for the commands and logs of a config. Their tests are in alerts.test.yml.
groups:
  - name: livefs-jobs
    rules:
      - alert: JobFailed
        expr: livefs_job_last_exit_code != 0
        annotations:
          summary: '{{ $labels.name }} ended with status {{ $value }}'
      - alert: MetricSourceFailing
        expr: livefs_command_error > 0 or livefs_log_error > 0
        for: 5m
        annotations:
          summary: '{{ $labels.path }} gives no metrics; self/errors says why'
