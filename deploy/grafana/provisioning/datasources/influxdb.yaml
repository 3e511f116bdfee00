# The service's records, read with InfluxQL by a login that cannot write.
apiVersion: 1
datasources:
  - name: vpp
    uid: vpp
    type: influxdb
    access: proxy
    isDefault: true
    url: http://influxdb:8086
    user: grafana
    jsonData: {dbName: vpp, httpMode: GET, timeInterval: 10s}
    secureJsonData:
      password: $INFLUXDB_READ_PASSWORD
