# The service with its broker, database and dashboards. Run ./make-secrets first: no password has a default.
name: vpp

x-service: &service
  restart: unless-stopped
  security_opt: ["no-new-privileges:true"]
  logging: {driver: local}  # which rotates, so that logs cannot fill the disk

services:
  vpp:
    <<: *service
    build: ..
    init: true
    read_only: true
    cap_drop: [ALL]
    stop_grace_period: 15s  # releasing every battery takes up to 10 s
    depends_on: [mosquitto, influxdb]
    environment:
      MQTT_SERVICE_PASSWORD: ${MQTT_SERVICE_PASSWORD:?run make-secrets}
      INFLUXDB_WRITE_PASSWORD: ${INFLUXDB_WRITE_PASSWORD:?run make-secrets}
      VPP_OPERATE_TOKEN: ${VPP_OPERATE_TOKEN:?run make-secrets}
      VPP_READ_TOKEN: ${VPP_READ_TOKEN:?run make-secrets}
    secrets: [ca.crt]
    ports: ["127.0.0.1:8080:8080"]
    tmpfs: [/tmp]
    volumes:
      - ./config:/etc/vpp:ro
      - vpp:/var/lib/vpp
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as web; web.urlopen('http://127.0.0.1:8080/healthz')"]
      start_period: 60s

  mosquitto:
    <<: *service
    image: eclipse-mosquitto:2.0
    secrets: [ca.crt, broker.crt, broker.key, passwords]
    ports: ["8883:8883"]
    ulimits: {nofile: 65536}  # one for each site
    volumes:
      - ./mosquitto:/mosquitto/config:ro
      - mosquitto:/mosquitto/data

  influxdb:
    <<: *service
    image: influxdb:1.8
    environment:
      INFLUXDB_DB: vpp
      INFLUXDB_REPORTING_DISABLED: "true"
      INFLUXDB_DATA_INDEX_VERSION: tsi1
      INFLUXDB_HTTP_AUTH_ENABLED: "true"
      INFLUXDB_HTTP_LOG_ENABLED: "false"
      INFLUXDB_ADMIN_USER: admin
      INFLUXDB_ADMIN_PASSWORD: ${INFLUXDB_ADMIN_PASSWORD:?run make-secrets}
      INFLUXDB_WRITE_USER: vpp
      INFLUXDB_WRITE_USER_PASSWORD: ${INFLUXDB_WRITE_PASSWORD:?run make-secrets}
      INFLUXDB_READ_USER: grafana
      INFLUXDB_READ_USER_PASSWORD: ${INFLUXDB_READ_PASSWORD:?run make-secrets}
    volumes:
      - influxdb:/var/lib/influxdb

  grafana:
    <<: *service
    image: grafana/grafana:12.0.2
    cap_drop: [ALL]
    depends_on: [influxdb]
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_ADMIN_PASSWORD:?run make-secrets}
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/fleet.json
      INFLUXDB_READ_PASSWORD: ${INFLUXDB_READ_PASSWORD:?run make-secrets}
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana

secrets:
  ca.crt: {file: secrets/ca.crt}
  broker.crt: {file: secrets/broker.crt}
  broker.key: {file: secrets/broker.key}
  passwords: {file: secrets/passwords}

volumes:
  vpp:
  mosquitto:
  influxdb:
  grafana:
