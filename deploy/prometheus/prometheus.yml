global:
  scrape_interval: 2s
  evaluation_interval: 2s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: proxy
    static_configs:
      - targets: ["proxy:8081"]
        # The proxy's --name. The oracle puts the same label on its figures for that proxy.
        labels: {proxy: proxy}
  - job_name: oracle
    static_configs:
      - targets: ["oracle:8082"]
