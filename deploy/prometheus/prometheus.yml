global:
  scrape_interval: 10s
  evaluation_interval: 30s

rule_files:
  - alerts.yml

scrape_configs:
  # The alerts and the Grafana dashboard find the workers by this job name.
  - job_name: tripcast
    authorization:
      credentials_file: /run/tripcast/token
    # Compose's DNS gives one address for each replica, so scaling needs no change here.
    dns_sd_configs:
      - names: [worker]
        type: A
        port: 6066
        refresh_interval: 10s
