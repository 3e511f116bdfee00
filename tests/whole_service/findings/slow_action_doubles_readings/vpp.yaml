version: 1
timezone: UTC
currency: EUR
planning: {interval: 5min, horizon: 1h, solver: milp}
control: {period: 30s}
mqtt: {url: mqtt://broker.example}
settlement: {access_per_kwh_day: 3, savings_share: 0.3, contract: repay}
aging: {flat: [cost_per_kwh: 0.02]}
tariffs: {home: {import_price: {default: 0.2, periods: [{from: 16:10, to: 18:00, price: 0.6}]}, export_price: 0.05}}
feeders: {street: {import_limit_kw: 6, export_limit_kw: 6}}
markets: {reserve: {price: 400, block: 10min, gate_closure: 3min, backing: 5min, max_offer_kw: 9, awards: desk, ramp: 30s}, regulation: {capacity_price: 400, block: 5min, gate_closure: 1min, backing: 5min, max_offer_kw: 9, awards: desk}}
sites:
  - {id: home-1, tariff: home, batteries: [{capacity_kwh: 6.4, max_charge_kw: 3.3, max_discharge_kw: 3.3, min_soc: 0.2}, {capacity_kwh: 13.5, max_charge_kw: 5, max_discharge_kw: 5, min_soc: 0.2}], import_limit_kw: 6, export_limit_kw: 2}
  - {id: home-2, tariff: home, batteries: [{capacity_kwh: 6.4, max_charge_kw: 3.3, max_discharge_kw: 3.3, min_soc: 0.2}, {capacity_kwh: 13.5, max_charge_kw: 5, max_discharge_kw: 5, min_soc: 0.2}], feeder: street}
  - {id: home-3, tariff: home, batteries: [{capacity_kwh: 6.4, max_charge_kw: 3.3, max_discharge_kw: 3.3, min_soc: 0.2}], feeder: street, driver: {type: modbus, profile: sungrow, host: home-3.example}}
