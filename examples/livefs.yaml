# livefs mount /tmp/stats --config examples/livefs.yaml
metrics: 9464
sample: 15s
expire:
  # An expired value takes its timestamp with it, and SensorSilent in alerts.yml then stops firing.
  'values/*': 1d
buckets:
  '*_bytes': [1e3, 1e6, 1e9]
files:
  disk: { exec: [df, -h, /], cache: 30s, timeout: 2s }
  system/kernel: { exec: [uname, -sr] }
  system/processors: { exec: [getconf, _NPROCESSORS_ONLN], cache: 1m, metric: processors }
# logs:
#   /var/log/nginx/access.log:
#     - { match: '"(?<method>[A-Z]+) [^"]*" (?<code>\d{3}) ', counter: nginx_requests_total }
