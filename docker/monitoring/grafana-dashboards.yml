apiVersion: 1
providers:
  - name: Tapewell
    type: file
    options:
      path: /etc/grafana/dashboards
