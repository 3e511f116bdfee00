version: 1
timezone: UTC
currency: EUR
planning: {interval: 5min, horizon: 1h, solver: milp}
control: {period: 5s}
mqtt: {url: mqtt://broker.example}
settlement: {access_per_kwh_day: 3, contract: repay}
aging: {flat: [cost_per_kwh: 0.02]}
tariffs: {home: {import_price: {default: 0.2, periods: [{from: 17:00, to: 18:00, price: 0.3}]}, export_price: 0.05, export_allowance: {from: 16:05, to: 16:25, energy_kwh: 0.2, price: 0.18}}}
feeders: {street: {import_limit_kw: 4, export_limit_kw: 50}}
markets: {reserve: {price: 400, block: 10min, gate_closure: 1min, backing: 5min, max_offer_kw: 3.0, awards: desk, ramp: 30s}, events: {peak: {from: '2030-06-03T16:05:00Z', to: '2030-06-03T16:20:00Z', limit_kw: 0.5}}}
sites:
  - {id: home-1, tariff: home, batteries: [{capacity_kwh: 10, max_charge_kw: 5, max_discharge_kw: 5, min_soc: 0.2, standby_kw: 0.05}], feeder: street, loads: [{id: car, energy_kwh: 1.2, max_kw: 4, min_kw: 0, from: 16:05, to: 16:25, may_use_battery: true}], curtails_at_export_limit: true, export_limit_kw: 2}
  - {id: home-2, tariff: home, batteries: [{capacity_kwh: 6.4, max_charge_kw: 3.3, max_discharge_kw: 3.3, min_soc: 0.2}], feeder: street, import_limit_kw: 6, export_limit_kw: 2}
