version: 1
timezone: UTC
currency: EUR
planning: {interval: 5min, horizon: 1h, solver: sweep}
control: {period: 10s}
mqtt: {url: mqtt://broker.example}
settlement: {access_per_kwh_day: 3, usage_per_kwh: 0.03, availability_per_kwh_h: 0.01, market_share: 0.4, contract: repay}
aging: {flat: [cost_per_kwh: 0.02]}
tariffs: {home: {import_price: {default: 0.2, periods: [{from: 16:10, to: 18:00, price: 0.3}]}, export_price: 0.05, export_allowance: {from: 16:05, to: 16:25, energy_kwh: 0.2, price: 0.18}}}
feeders: {street: {import_limit_kw: 40, export_limit_kw: 50}}
markets: {regulation: {capacity_price: 400, block: 10min, gate_closure: 1min, backing: 5min, max_offer_kw: 6, awards: auto}}
sites:
  - {id: home-1, tariff: home, batteries: [{capacity_kwh: 10, max_charge_kw: 5, max_discharge_kw: 5, min_soc: 0.2, charge_taper: [{above_soc: 0.52, max_charge_kw: 1.5}], standby_kw: 0.05}], feeder: street, import_limit_kw: 3, export_limit_kw: 6, inverter_limit_kw: 3, loads: [{id: car, energy_kwh: 0.5, max_kw: 4, min_kw: 0, from: 16:05, to: 16:25, may_use_battery: false}, {id: washer, energy_kwh: 0.2, max_kw: 2, unbroken: true, from: 16:05, to: 16:25}], inverter_pv_share: 0.6, inverter_input_limit_kw: 2, curtails_at_export_limit: true}
  - {id: home-2, tariff: home, batteries: [{capacity_kwh: 6.4, max_charge_kw: 3.3, max_discharge_kw: 3.3, min_soc: 0.2}], feeder: street, import_limit_kw: 6, export_limit_kw: 6, pv_curtailable: true}
