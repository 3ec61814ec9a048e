global:
  scrape_interval: 2s
  evaluation_interval: 2s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: proxy
    static_configs:
      - targets: ["proxy:8081"]
        labels: {proxy: proxy}
      - targets: ["proxy-2:8081"]
        labels: {proxy: proxy-2}
  - job_name: oracle
    static_configs:
      - targets: ["oracle:8082"]
