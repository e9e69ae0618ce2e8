apiVersion: 1
providers:
  - name: tripcast
    type: file
    options:
      path: /etc/grafana/dashboards
