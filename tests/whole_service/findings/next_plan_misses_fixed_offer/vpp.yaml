version: 1
timezone: UTC
currency: EUR
planning: {interval: 5min, horizon: 1h, solver: milp}
control: {period: 10s}
mqtt: {url: mqtt://broker.example}
settlement: {access_per_kwh_day: 3}
aging: {flat: [cost_per_kwh: 0.02]}
tariffs: {home: {import_price: {default: 0.2, periods: [{from: 16:20, to: 18:00, price: 0.3}]}, export_price: 0.05, peak_price_per_kw: 8}}
feeders: {street: {import_limit_kw: 40, export_limit_kw: 0}}
markets: {reserve: {price: 400, block: 5min, gate_closure: 1min, backing: 5min, max_offer_kw: 20, awards: desk, ramp: 30s}}
sites:
  - {id: home-1, tariff: home, batteries: [{capacity_kwh: 13.5, max_charge_kw: 5, max_discharge_kw: 5, min_soc: 0.2}], feeder: street, driver: {type: modbus, profile: sunspec-704, host: home-1.example}}
  - {id: home-2, tariff: home, batteries: [{capacity_kwh: 10, max_charge_kw: 5, max_discharge_kw: 5, min_soc: 0.2}], feeder: street, driver: {type: modbus, profile: kostal, host: home-2.example}}
