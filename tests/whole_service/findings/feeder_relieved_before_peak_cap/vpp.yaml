version: 1
timezone: UTC
currency: EUR
planning: {interval: 5min, horizon: 1h, solver: milp}
control: {period: 5s}
mqtt: {url: mqtt://broker.example}
settlement: {access_per_kwh_day: 3}
aging: {flat: [cost_per_kwh: 0.02]}
tariffs: {home: {import_price: {default: 0.2, periods: [{from: 16:20, to: 18:00, price: 0.3}]}, export_price: 0.05, peak_price_per_kw: 0.2}}
feeders: {street: {import_limit_kw: 6, export_limit_kw: 6}}
markets: {events: {peak: {from: '2030-06-03T16:15:00Z', to: '2030-06-03T16:30:00Z', limit_kw: 0.5}}}
sites:
  - {id: home-1, tariff: home, batteries: [{capacity_kwh: 10, max_charge_kw: 5, max_discharge_kw: 5, min_soc: 0.2}, {capacity_kwh: 6.4, max_charge_kw: 3.3, max_discharge_kw: 3.3, min_soc: 0.2}], feeder: street, import_limit_kw: 6, export_limit_kw: 6}
  - {id: home-2, tariff: home, batteries: [{capacity_kwh: 6.4, max_charge_kw: 3.3, max_discharge_kw: 3.3, min_soc: 0.2}], feeder: street, driver: {type: modbus, profile: solaredge, host: home-2.example}}
  - {id: home-3, tariff: home, batteries: [{capacity_kwh: 13.5, max_charge_kw: 5, max_discharge_kw: 5, min_soc: 0.2}], feeder: street, import_limit_kw: 3, export_limit_kw: 6}
