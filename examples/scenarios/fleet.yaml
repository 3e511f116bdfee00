# Four homes on one street, which sell reserve. A scenario contacts none of these addresses.
version: 1
timezone: UTC
currency: EUR
planning: {interval: 15min, horizon: 6h}
control: {period: 2s}
mqtt: {url: "mqtt://broker.example:1883"}

aging:
  lfp: [{cost_per_kwh: 0.02}]
tariffs:
  time-of-use:
    import_price: {default: 0.25, periods: [{from: "17:00", to: "21:00", price: 0.45}]}
    export_price: 0.05
feeders:
  street: {import_limit_kw: 20, export_limit_kw: 20}
markets:
  reserve: {price: 40, block: 30min, gate_closure: 5min, backing: 30min, max_offer_kw: 8}

sites:
  - &home
    id: home-1
    tariff: time-of-use
    feeder: street
    import_limit_kw: 12
    batteries: [{capacity_kwh: 13.5, max_charge_kw: 5, max_discharge_kw: 5, min_soc: 0.1}]
  - {<<: *home, id: home-2}
  - <<: *home
    id: home-3
    driver: {type: modbus, profile: sunspec-704, host: home-3.example}
  - <<: *home
    id: home-4
    driver: {type: modbus, profile: sungrow, host: home-4.example}
