apiVersion: 1

providers:
  - name: tracker
    type: file
    options:
      path: /etc/grafana/dashboards
