# After a change: promtool test rules alerts.test.yml
groups:
  - name: livefs
    rules:
      - alert: LivefsDown
        expr: up{job="livefs"} == 0
        for: 2m
        annotations:
          summary: livefs on {{ $labels.instance }} does not answer
      - alert: PublicationRefused
        expr: livefs_publication_error > 0
        annotations:
          summary: '{{ $labels.path }} was refused at line {{ $labels.line }}; self/errors says why'
      # It fires until the value expires, so --expire must be much longer than this.
      - alert: SensorSilent
        expr: time() - livefs_publication_update_timestamp_seconds{path=~"values/.*"} > 300
        annotations:
          summary: '{{ $labels.path }} has not been updated for five minutes'
      - alert: BackupOverdue
        expr: time() - backup_last_success_timestamp_seconds > 26 * 3600
        annotations:
          summary: the last good backup is more than a day old
      - alert: RewriteFailed
        expr: increase(livefs_rewrite_discards_total{reason="failed"}[10m]) > 0
        annotations:
          summary: a rewrite failed, and its file kept the old content
