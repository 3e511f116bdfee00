# A gateway at one home: `vpp gateway config/devices/gateway.yaml`. In the service's configuration this is a plain MQTT site.
# As it stands it drives `vpp sim --family sma`, through a broker on this machine.
id: home-01 # the site's id in the service
mqtt: {url: "mqtt://127.0.0.1:1883"} # as in the service: mqtts://, user, password, certificates, prefix
driver: {type: modbus, profile: sma, host: 127.0.0.1, port: 1502} # `vpp probe` prints this
batteries:
  - {capacity_kwh: 10, max_charge_kw: 5, max_discharge_kw: 5}
state_dir: state # the owner's settings are kept here while the battery is commanded
