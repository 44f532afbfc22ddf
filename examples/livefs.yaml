# livefs mount /tmp/stats --config examples/livefs.yaml
metrics: 9464
expire:
  'values/*': 5m
files:
  disk: { exec: [df, -h, /], cache: 30s, timeout: 2s }
  system/kernel: { exec: [uname, -sr] }
