apiVersion: 1
providers:
  - name: parsicache
    type: file
    options:
      path: /etc/grafana/dashboards
