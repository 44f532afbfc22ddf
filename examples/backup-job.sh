#!/bin/sh
# A cron job that reports on itself. In a crontab:
#
#   17 3 * * *  /usr/local/bin/backup-job.sh /run/stats /srv/data /backups/data.tar.gz
set -eu
stats=$1 folder=$2 archive=$3

started=$(date +%s)
if tar -czf "$archive" -C "$folder" .; then result=ok; else result=failed; fi

echo 1 >> "$stats/counters/backup_runs_total,result=$result"
echo "$(date -u +%FT%TZ) $result" >> "$stats/streams/backups"
[ "$result" = ok ]

cat > "$stats/textfile/backup.prom" <<END
# HELP backup_last_success_timestamp_seconds When the last good backup ended.
# TYPE backup_last_success_timestamp_seconds gauge
backup_last_success_timestamp_seconds $(date +%s)
# HELP backup_duration_seconds How long it took.
# TYPE backup_duration_seconds gauge
backup_duration_seconds $(($(date +%s) - started))
END
