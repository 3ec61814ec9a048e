global:
  scrape_interval: 2s
  evaluation_interval: 2s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: proxy
    static_configs:
      - targets: ["proxy:8081"]
        labels: {proxy: adaptive-query}
      - targets: ["proxy-pooled:8081"]
        labels: {proxy: pooled-query}
      - targets: ["proxy-lru:8081"]
        labels: {proxy: lru}
  - job_name: oracle
    static_configs:
      - targets: ["oracle:8082"]
