# Scrapes a mount that was started with --metrics 9464.
global:
  scrape_interval: 15s
rule_files:
  - alerts.yml
  - job-alerts.yml
scrape_configs:
  - job_name: livefs
    # Keeps a job or instance label that a publisher gave, as with Pushgateway. Without it they become exported_job
    # and exported_instance. Leave it out if publishers must not speak for other jobs.
    honor_labels: true
    static_configs:
      - targets: ['127.0.0.1:9464']
