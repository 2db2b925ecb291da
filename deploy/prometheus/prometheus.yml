global:
  scrape_interval: 2s  # Grafana's data source states the same, as timeInterval.
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # The alerts and the dashboard look for this job name.
  - job_name: tracker
    static_configs:
      - targets: ["tracker:9883"]
    # If the daemon has an [http] token:
    # authorization:
    #   credentials_file: /etc/prometheus/token
