global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: tapewell
    static_configs:
      - targets: ["tapewell:9001"]
