# The part of Prometheus's configuration that concerns aceline. The alert rules expect this job name.
global:
  scrape_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: aceline
    static_configs:
      - targets: ["127.0.0.1:9464"]    # each appliance's control.metrics
