version: 1
timezone: Asia/Shanghai
currency: EUR
planning: {interval: 5min, horizon: 1h, solver: sweep}
control: {period: 30s}
mqtt: {url: mqtt://broker.example}
settlement: {access_per_kwh_day: 3, usage_per_kwh: 0.03, savings_share: 0.3, market_share: 0.4, contract: supplier}
aging: {flat: [cost_per_kwh: 0.02]}
tariffs: {home: {import_price: {default: 0.2, periods: [{from: 16:20, to: 18:00, price: 0.3}]}, export_price: 0.05}}
feeders: {street: {import_limit_kw: 9, export_limit_kw: 6}}
markets: {reserve: {price: {file: early-prices.csv, unit: per_mw_h, watch: true}, block: 5min, gate_closure: 1min, backing: 5min, max_offer_kw: 9, awards: auto, ramp: 30s}, energy: {price: {default: 80, periods: [{from: 00:05, to: 00:15, price: 700}, {from: 16:05, to: 16:15, price: 700}]}, gate_closure: day-ahead 23:55, imbalance_price: 250}}
sites:
  - {id: home-1, tariff: home, batteries: [{capacity_kwh: 10, max_charge_kw: 5, max_discharge_kw: 5, min_soc: 0.2}], feeder: street, driver: {type: modbus, profile: kostal, host: home-1.example}}
  - {id: home-2, tariff: home, batteries: [{capacity_kwh: 10, max_charge_kw: 5, max_discharge_kw: 5, min_soc: 0.2}], feeder: street, driver: {type: modbus, profile: sungrow, host: home-2.example}}
  - {id: home-3, tariff: home, batteries: [{capacity_kwh: 6.4, max_charge_kw: 3.3, max_discharge_kw: 3.3, min_soc: 0.2}], feeder: street, inverter_limit_kw: 5}
