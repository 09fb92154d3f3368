apiVersion: 1
providers:
  - name: flexdepot
    type: file
    options:
      path: /etc/grafana/dashboards
