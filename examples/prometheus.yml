# Scrapes a mount that was started with --metrics 9464.
global:
  scrape_interval: 15s
rule_files:
  - alerts.yml
scrape_configs:
  - job_name: livefs
    static_configs:
      - targets: ['127.0.0.1:9464']
