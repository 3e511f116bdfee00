version: 1
timezone: UTC
planning: {interval: 5min, horizon: 1h}
control: {period: 10s}
mqtt: {url: "mqtt://broker.example"}
aging: {flat: [cost_per_kwh: 0.02]}
tariffs: {home: {import_price: 0.2, export_price: 0.05}}
sites:
  - id: home-1
    inverter_limit_kw: 5
    export_only_solar: true
    batteries: [{capacity_kwh: 10, max_charge_kw: 5, max_discharge_kw: 5}]
  - id: home-2
    import_limit_kw: 3
    batteries: [{capacity_kwh: 10, max_charge_kw: 5, max_discharge_kw: 5}]
    loads: [{id: car, energy_kwh: 4, max_kw: 4, min_kw: 1.4, from: "16:00", to: "17:00", may_use_battery: false}]
