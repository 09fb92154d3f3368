global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

# Alerts show in Prometheus and on the dashboard. To be told of them, name an Alertmanager:
# alerting:
#   alertmanagers:
#     - static_configs:
#         - targets: ["alertmanager:9093"]

scrape_configs:
  - job_name: flexdepot
    static_configs:
      - targets: ["controller:9464"]
  - job_name: flexdepot-bridge
    static_configs:
      - targets: ["bridge:9465"]
