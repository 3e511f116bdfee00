# The demo's fleet. Its tables are generated beside it, and its ports are filled in.
version: 1
timezone: UTC
currency: USD
planning: {interval: 5min, horizon: 4h}
control: {period: 5s}
mqtt: {url: "mqtt://127.0.0.1:$broker_port", version: 3.1.1}
api: {listen: "127.0.0.1:$api_port"}
profiles: {file: history.csv}

aging:
  lfp: [{up_to_c_rate: 0.2, cost_per_kwh: 0.015}, {cost_per_kwh: 0.03}]
tariffs:
  time-of-use:
    import_price:
      default: 0.24
      periods: [{from: 16:00, to: 21:00, price: 0.46}, {from: 00:00, to: 05:00, price: 0.09}]
    export_price: 0.05
  wholesale:
    import_price: {file: prices.csv, column: retail, unit: per_mwh}
    export_price: {file: prices.csv, column: wholesale, unit: per_mwh}
feeders:
  street: {import_limit_kw: 32, export_limit_kw: 32}
markets:
  regulation:
    capacity_price: {file: prices.csv, column: regulation, unit: per_mw_h}
    performance_price: 2
    mileage_ratio: {file: prices.csv, column: mileage}
    performance_score: 0.95
    block: 10min
    max_offer_kw: 15
    wear_cost_per_mw_h: 6
  reserve:
    price: {file: prices.csv, column: reserve, unit: per_mw_h}
    block: 10min
    max_offer_kw: 15

sites:
  - &home
    id: home-1
    tariff: time-of-use
    feeder: street
    import_limit_kw: 14
    batteries: [&large {capacity_kwh: 13.5, max_charge_kw: 5, max_discharge_kw: 5, initial_soc: 0.55}]
  - {<<: *home, id: home-2, tariff: wholesale, pv_curtailable: true}
  - <<: *home
    id: home-3
    batteries: [&small {capacity_kwh: 6.4, max_charge_kw: 3.3, max_discharge_kw: 3.3, min_soc: 0.2, initial_soc: 0.4}]
  - {<<: *home, id: home-4, tariff: wholesale, batteries: [*large, *small]}
  - <<: *home
    id: home-5
    driver: &modbus {type: modbus, profile: sunspec-124, host: 127.0.0.1, port: $modbus_port, unit: 5, meter: {unit: 205}}
  - <<: *home
    id: home-6
    tariff: wholesale
    driver: {<<: *modbus, unit: 6, meter: {unit: 206}}
  - <<: *home
    id: home-7
    batteries: [*small]
    driver: {<<: *modbus, profile: sunspec-704, unit: 7, meter: {unit: 207, positive: export}}
  - <<: *home
    id: home-8
    tariff: wholesale
    driver: {<<: *modbus, profile: sunspec-704, unit: 8, meter: {unit: 208}}
