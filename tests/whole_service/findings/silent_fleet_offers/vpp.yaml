version: 1
timezone: UTC
currency: EUR
planning: {interval: 5min, horizon: 1h, solver: sweep}
control: {period: 30s}
mqtt: {url: mqtt://broker.example}
settlement: {access_per_kwh_day: 3}
aging: {flat: [cost_per_kwh: 0.02]}
tariffs: {home: {import_price: {default: 0.2, periods: [{from: 17:00, to: 18:00, price: 0.6}]}, export_price: 0.05}}
feeders: {street: {import_limit_kw: 60, export_limit_kw: 50}}
markets: {reserve: {price: {file: early-prices.csv, unit: per_mw_h, watch: true}, block: 10min, gate_closure: 3min, backing: 5min, max_offer_kw: 30, awards: auto, ramp: 30s}, regulation: {capacity_price: 400, block: 5min, gate_closure: 3min, backing: 5min, max_offer_kw: 9, awards: desk}}
sites:
  - {id: home-1, tariff: home, batteries: [{capacity_kwh: 6.4, max_charge_kw: 3.3, max_discharge_kw: 3.3, min_soc: 0.2}], feeder: street, driver: {type: modbus, profile: huawei, host: home-1.example}}
  - {id: home-2, tariff: home, batteries: [{capacity_kwh: 6.4, max_charge_kw: 3.3, max_discharge_kw: 3.3, min_soc: 0.2}], feeder: street, driver: {type: modbus, profile: sungrow, host: home-2.example}}
  - {id: home-3, tariff: home, batteries: [{capacity_kwh: 6.4, max_charge_kw: 3.3, max_discharge_kw: 3.3, min_soc: 0.2}], feeder: street, import_limit_kw: 6, export_limit_kw: 6, driver: {type: modbus, profile: kostal, host: home-3.example}}
