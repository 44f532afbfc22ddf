# promtool test rules alerts.test.yml
# Each alert is checked where it must fire, and where it must not.
rule_files: [alerts.yml, job-alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="livefs",instance="a:9464"}', values: 1 0 1 0 0 0 }
    alert_rule_test:
      - { alertname: LivefsDown, eval_time: 2m }
      - alertname: LivefsDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: { job: livefs, instance: 'a:9464' }
            exp_annotations: { summary: 'livefs on a:9464 does not answer' }
  - interval: 1m
    input_series:
      - { series: 'livefs_publication_error{path="values/free",line="1"}', values: _ 1 stale }
    alert_rule_test:
      - { alertname: PublicationRefused, eval_time: 0m }
      - { alertname: PublicationRefused, eval_time: 2m }
      - alertname: PublicationRefused
        eval_time: 1m
        exp_alerts:
          - exp_labels: { path: values/free, line: '1' }
            exp_annotations: { summary: 'values/free was refused at line 1; self/errors says why' }
  - interval: 1m
    input_series:
      - { series: 'livefs_publication_update_timestamp_seconds{path="values/silent"}', values: 0+0x10 }
      - { series: 'livefs_publication_update_timestamp_seconds{path="values/lively"}', values: 0+60x10 }
      - { series: 'livefs_publication_update_timestamp_seconds{path="counters/rare"}', values: 0+0x10 }
    alert_rule_test:
      - { alertname: SensorSilent, eval_time: 5m }
      - alertname: SensorSilent
        eval_time: 6m
        exp_alerts:
          - exp_labels: { path: values/silent }
            exp_annotations: { summary: 'values/silent has not been updated for five minutes' }
  - interval: 1m
    input_series:
      - { series: 'backup_last_success_timestamp_seconds', values: 0+0x1700 }
    alert_rule_test:
      - { alertname: BackupOverdue, eval_time: 25h }
      - alertname: BackupOverdue
        eval_time: 27h
        exp_alerts:
          - exp_labels: {}
            exp_annotations: { summary: 'the last good backup is more than a day old' }
  - interval: 1m
    input_series:
      - { series: 'livefs_job_last_exit_code{name="backup"}', values: 0 3 0 }
    alert_rule_test:
      - { alertname: JobFailed, eval_time: 0m }
      - { alertname: JobFailed, eval_time: 2m }
      - alertname: JobFailed
        eval_time: 1m
        exp_alerts:
          - exp_labels: { name: backup }
            exp_annotations: { summary: 'backup ended with status 3' }
  - interval: 1m
    input_series:
      - { series: 'livefs_command_error{path="room"}', values: 0 1+0x9 }
      - { series: 'livefs_log_error{path="app.log"}', values: 0 1 0+0x8 }
    alert_rule_test:
      - { alertname: MetricSourceFailing, eval_time: 5m }
      - alertname: MetricSourceFailing
        eval_time: 6m
        exp_alerts:
          - exp_labels: { path: room }
            exp_annotations: { summary: 'room gives no metrics; self/errors says why' }
  - interval: 1m
    input_series:
      - { series: 'livefs_log_error{path="app.log"}', values: 1+0x9 }
    alert_rule_test:
      - { alertname: MetricSourceFailing, eval_time: 4m }
      - alertname: MetricSourceFailing
        eval_time: 5m
        exp_alerts:
          - exp_labels: { path: app.log }
            exp_annotations: { summary: 'app.log gives no metrics; self/errors says why' }
  - interval: 1m
    input_series:
      - { series: 'livefs_rewrite_discards_total{reason="failed"}', values: 0 0 1+0x20 }
      - { series: 'livefs_rewrite_discards_total{reason="killed"}', values: 0+1x20 }
    alert_rule_test:
      - { alertname: RewriteFailed, eval_time: 1m }
      - { alertname: RewriteFailed, eval_time: 15m }
      - alertname: RewriteFailed
        eval_time: 3m
        exp_alerts:
          - exp_labels: { reason: failed }
            exp_annotations: { summary: 'a rewrite failed, and its file kept the old content' }
