version: 1
timezone: UTC
currency: EUR
planning: {interval: 5min, horizon: 1h, solver: milp}
control: {period: 30s}
mqtt: {url: mqtt://broker.example}
settlement: {access_per_kwh_day: 3}
aging: {flat: [cost_per_kwh: 0.02]}
tariffs: {home: {import_price: {default: 0.2, periods: [{from: 16:10, to: 18:00, price: 0.6}]}, export_price: 0.05}}
feeders: {street: {import_limit_kw: 60, export_limit_kw: 0}}
markets: {reserve: {price: 400, block: 5min, gate_closure: 3min, backing: 5min, max_offer_kw: 9, awards: auto, ramp: 30s}, events: {peak: {from: '2030-06-03T16:15:00Z', to: '2030-06-03T16:30:00Z', reduction_kw: 9}}}
sites:
  - {id: home-1, tariff: home, batteries: [{capacity_kwh: 10, max_charge_kw: 5, max_discharge_kw: 5, min_soc: 0.2}], feeder: street}
  - {id: home-2, tariff: home, batteries: [{capacity_kwh: 13.5, max_charge_kw: 5, max_discharge_kw: 5, min_soc: 0.2}], feeder: street, import_limit_kw: 6, export_limit_kw: 2, may_export_from_battery: false, driver: {type: modbus, profile: solaredge, host: home-2.example}}
  - {id: home-3, tariff: home, batteries: [{capacity_kwh: 10, max_charge_kw: 5, max_discharge_kw: 5, min_soc: 0.2}], feeder: street}
