# The service's configuration under compose. Replace the sites, aging and tariffs with your own.
version: 1
state_dir: /var/lib/vpp/state

mqtt:
  url: mqtts://mosquitto:8883
  ca_file: /run/secrets/ca.crt
  user: "@service"
  password: ${MQTT_SERVICE_PASSWORD}
influxdb:
  url: http://influxdb:8086
  database: vpp
  user: vpp
  password: ${INFLUXDB_WRITE_PASSWORD}
api:
  listen: 0.0.0.0:8080  # compose publishes it on the host's loopback only
  token: ${VPP_OPERATE_TOKEN}
  read_token: ${VPP_READ_TOKEN}

sites:
  - id: home-01
    batteries: [{capacity_kwh: 13.5, max_charge_kw: 5, max_discharge_kw: 5, min_soc: 0.2}]
aging:
  lfp: {replacement_cost_per_kwh: 300, cycle_life: 6000, depth_of_discharge: 0.9, calendar_life_years: 15}
tariffs:
  flat: {import_price: 0.25, export_price: 0.05}
