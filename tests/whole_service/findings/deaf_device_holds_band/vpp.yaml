version: 1
timezone: UTC
currency: EUR
planning: {interval: 5min, horizon: 1h, solver: milp}
control: {period: 10s}
mqtt: {url: mqtt://broker.example}
settlement: {access_per_kwh_day: 3}
aging: {flat: [cost_per_kwh: 0.02]}
tariffs: {home: {import_price: {default: 0.2, periods: [{from: 17:00, to: 18:00, price: 0.6}]}, export_price: 0.05}}
feeders: {street: {import_limit_kw: 40, export_limit_kw: 50}}
markets: {regulation: {capacity_price: 400, block: 10min, gate_closure: 1min, backing: 5min, max_offer_kw: 3.0, awards: auto}}
sites:
  - {id: home-1, tariff: home, batteries: [{capacity_kwh: 13.5, max_charge_kw: 5, max_discharge_kw: 5, min_soc: 0.2}], feeder: street, import_limit_kw: 6, export_limit_kw: 2, driver: {type: modbus, profile: sungrow, host: home-1.example}}
  - {id: home-2, tariff: home, batteries: [{capacity_kwh: 13.5, max_charge_kw: 5, max_discharge_kw: 5, min_soc: 0.2}], import_limit_kw: 6, export_limit_kw: 6, may_export_from_battery: false, driver: {type: modbus, profile: sungrow, host: home-2.example}}
