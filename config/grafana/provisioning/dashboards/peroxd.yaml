apiVersion: 1
providers:
  - name: peroxd
    folder: peroxd
    type: file
    options:
      path: /usr/share/peroxd/grafana/dashboards
