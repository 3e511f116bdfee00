version: 1
timezone: UTC
currency: EUR
planning: {interval: 5min, horizon: 1h, solver: milp}
control: {period: 10s}
mqtt: {url: mqtt://broker.example}
settlement: {access_per_kwh_day: 3}
aging: {flat: [cost_per_kwh: 0.02]}
tariffs: {home: {import_price: {default: 0.2, periods: [{from: 16:10, to: 18:00, price: 0.6}]}, export_price: 0.05}}
feeders: {street: {import_limit_kw: 12, export_limit_kw: 50}}
markets: {events: {peak: {from: '2030-06-03T16:10:00Z', to: '2030-06-03T16:25:00Z', limit_kw: 0.5}}}
sites:
  - {id: home-1, tariff: home, batteries: [{capacity_kwh: 10, max_charge_kw: 5, max_discharge_kw: 5, min_soc: 0.2}], feeder: street, driver: {type: modbus, profile: huawei, host: home-1.example}}
  - {id: home-2, tariff: home, batteries: [{capacity_kwh: 6.4, max_charge_kw: 3.3, max_discharge_kw: 3.3, min_soc: 0.2}, {capacity_kwh: 13.5, max_charge_kw: 5, max_discharge_kw: 5, min_soc: 0.2}], feeder: street, import_limit_kw: 3, export_limit_kw: 6}
  - {id: home-3, tariff: home, batteries: [{capacity_kwh: 6.4, max_charge_kw: 3.3, max_discharge_kw: 3.3, min_soc: 0.2}], feeder: street, driver: {type: modbus, profile: solaredge, host: home-3.example}}
  - {id: home-4, tariff: home, batteries: [{capacity_kwh: 10, max_charge_kw: 5, max_discharge_kw: 5, min_soc: 0.2}], feeder: street, may_charge_from_grid: false, driver: {type: modbus, profile: sunspec-124, host: home-4.example}}
