# A live fleet with all four services. As it stands it runs against the simulator, given a broker on this machine:
#
#   vpp sim config/fleet.yaml      # in one terminal
#   vpp run config/fleet.yaml      # in another
version: 1
timezone: America/New_York
currency: USD
state_dir: state                   # like every path, relative to this file

planning:
  interval: 15min
  horizon: 24h
  # terminal_value_per_kwh: 0.13   # left out, it follows from the prices

control: {period: 2s, command_lifetime: 5min, stale_after: 60s}

mqtt:
  url: mqtt://127.0.0.1:1883       # mqtts:// for TLS
  # user: vpp
  # password: ${VPP_MQTT_PASSWORD} # or password_file
  # ca_file: ca.pem

api: {listen: "127.0.0.1:8080"}    # the console; any other address needs a token

# Without InfluxDB, two days of history stay in the state store.
# influxdb: {url: "http://127.0.0.1:8086", database: vpp}                               # 1.x; for 3, add a token
# influxdb: {url: "http://127.0.0.1:8086", bucket: vpp, org: acme, token_file: token}   # 2

# History to forecast from. Without it a site starts from its present reading, and the service learns its days.
# profiles: {file: history.csv}

sites:                             # or {file: sites.csv}, with one row a battery
  - id: home-01
    driver: {type: mqtt}
    tariff: time-of-use
    feeder: maple-street
    import_limit_kw: 14
    export_limit_kw: 7
    pv_curtailable: true
    batteries:                     # two behind one meter, in the order of the site's telemetry
      - {capacity_kwh: 13.5, max_charge_kw: 5, max_discharge_kw: 5, min_soc: 0.2, aging: lfp}
      - {capacity_kwh: 6.4, max_charge_kw: 3.3, max_discharge_kw: 3.3, min_soc: 0.1, aging: nmc}
    loads:                         # the planner picks its hours
      - {id: car, energy_kwh: 20, max_kw: 7, from: 18:00, to: 07:00}

  - id: home-02
    driver: {type: modbus, profile: sunspec-124, host: 127.0.0.1, port: 5020}   # its meter is found at unit 200
    tariff: time-of-use
    feeder: maple-street
    inverter_limit_kw: 8           # a hybrid inverter, shared by PV and battery
    batteries:
      - {capacity_kwh: 10, max_charge_kw: 5, max_discharge_kw: 5, min_soc: 0.2, aging: lfp}

  - id: home-03
    driver:
      type: modbus
      profile: sunspec-704
      host: 127.0.0.1
      port: 5021
      meter: {unit: 2, positive: export}
    tariff: time-of-use
    batteries:
      - {capacity_kwh: 13.6, max_charge_kw: 5, max_discharge_kw: 5, min_soc: 0.3, aging: lfp}

feeders:
  maple-street: {import_limit_kw: 20, export_limit_kw: 15}

aging:
  lfp:                             # derived from the data sheet
    replacement_cost_per_kwh: 300
    cycle_life: 6000
    depth_of_discharge: 0.9
    rate_stress_exponent: 0.3
    calendar_life_years: 15
  nmc:                             # or given as segments
    - {up_to_c_rate: 0.25, cost_per_kwh: 0.03}
    - {cost_per_kwh: 0.05}

tariffs:
  time-of-use:                     # per kWh; or {file: prices.csv, column: retail, unit: per_mwh}
    import_price:
      default: 0.21
      periods:
        - {from: 16:00, to: 21:00, price: 0.45}
        - {from: 23:00, to: 06:00, price: 0.11}
    export_price: 0.05

markets:                           # prices are per MW and hour
  regulation:
    capacity_price: 25
    performance_price: 3
    mileage_ratio: 2.5
    performance_score: 0.95
    block: 1h
    gate_closure: 1h
    # awards: auto                 # accepts every offer; otherwise they come from the trading desk
    backing: 15min
    min_offer_kw: 5
    wear_cost_per_mw_h: 8
  reserve: {price: 6, block: 1h, backing: 30min, min_offer_kw: 5}
