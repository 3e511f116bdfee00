# Loads the dashboards from their files.
apiVersion: 1
providers:
  - name: vpp
    folder: vpp
    type: file
    options: {path: /etc/grafana/dashboards}
