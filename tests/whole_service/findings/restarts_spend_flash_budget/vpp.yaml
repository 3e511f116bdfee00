version: 1
timezone: UTC
currency: EUR
planning: {interval: 5min, horizon: 1h, solver: sweep}
control: {period: 10s}
mqtt: {url: mqtt://broker.example}
settlement: {access_per_kwh_day: 3}
aging: {flat: [cost_per_kwh: 0.02]}
tariffs: {home: {import_price: {default: 0.2, periods: [{from: 16:10, to: 18:00, price: 0.3}]}, export_price: 0.05}}
feeders: {street: {import_limit_kw: 8, export_limit_kw: 50}}
markets: {reserve: {price: {file: early-prices.csv, unit: per_mw_h, watch: true}, block: 10min, gate_closure: 1min, backing: 5min, max_offer_kw: 40, awards: auto, ramp: 30s}}
sites:
  - {id: home-1, tariff: home, batteries: [{capacity_kwh: 6.4, max_charge_kw: 3.3, max_discharge_kw: 3.3, min_soc: 0.2}], feeder: street, driver: {type: modbus, profile: solaredge, host: home-1.example}}
  - {id: home-2, tariff: home, batteries: [{capacity_kwh: 13.5, max_charge_kw: 5, max_discharge_kw: 5, min_soc: 0.2}], feeder: street, driver: {type: modbus, profile: sunspec-124, host: home-2.example}}
  - {id: home-3, tariff: home, batteries: [{capacity_kwh: 10, max_charge_kw: 5, max_discharge_kw: 5, min_soc: 0.2}], feeder: street, import_limit_kw: 6, export_limit_kw: 2, driver: {type: modbus, profile: kostal, host: home-3.example}}
  - {id: home-4, tariff: home, batteries: [{capacity_kwh: 13.5, max_charge_kw: 5, max_discharge_kw: 5, min_soc: 0.2}], feeder: street, import_limit_kw: 6, export_limit_kw: 6, driver: {type: modbus, profile: sunspec-704, host: home-4.example}}
