version: 1
timezone: UTC
currency: EUR
planning: {interval: 5min, horizon: 1h, solver: milp}
control: {period: 10s}
mqtt: {url: mqtt://broker.example}
settlement: {access_per_kwh_day: 3}
aging: {flat: [cost_per_kwh: 0.02]}
tariffs: {home: {import_price: {default: 0.2, periods: [{from: 16:20, to: 18:00, price: 0.6}]}, export_price: 0.05}}
feeders: {street: {import_limit_kw: 80, export_limit_kw: 50}}
markets: {reserve: {price: {file: early-prices.csv, unit: per_mw_h, watch: true}, block: 5min, gate_closure: 3min, backing: 5min, max_offer_kw: 6.0, awards: auto, ramp: 30s}, regulation: {capacity_price: 400, block: 5min, gate_closure: 3min, backing: 5min, max_offer_kw: 12, awards: auto}}
sites:
  - {id: home-1, tariff: home, batteries: [{capacity_kwh: 13.5, max_charge_kw: 5, max_discharge_kw: 5, min_soc: 0.2}, {capacity_kwh: 6.4, max_charge_kw: 3.3, max_discharge_kw: 3.3, min_soc: 0.2}], inverter_limit_kw: 5}
  - {id: home-2, tariff: home, batteries: [{capacity_kwh: 13.5, max_charge_kw: 5, max_discharge_kw: 5, min_soc: 0.2}], feeder: street, may_export_from_battery: false}
  - {id: home-3, tariff: home, batteries: [{capacity_kwh: 10, max_charge_kw: 5, max_discharge_kw: 5, min_soc: 0.2}], feeder: street, pv_curtailable: true}
  - {id: home-4, tariff: home, batteries: [{capacity_kwh: 6.4, max_charge_kw: 3.3, max_discharge_kw: 3.3, min_soc: 0.2}], driver: {type: modbus, profile: huawei, host: home-4.example}}
