version: 1
timezone: UTC
currency: EUR
planning: {interval: 5min, horizon: 1h, solver: sweep}
control: {period: 10s}
mqtt: {url: mqtt://broker.example}
settlement: {access_per_kwh_day: 3, availability_per_kwh_h: 0.01, savings_share: 0.3, contract: top-up}
aging: {flat: [cost_per_kwh: 0.02]}
tariffs: {home: {import_price: {default: 0.2, periods: [{from: 16:20, to: 18:00, price: 0.6}]}, export_price: 0.05}}
feeders: {street: {import_limit_kw: 8, export_limit_kw: 6}}
markets: {balancing: {spot_price: 50, price: 900, block: 5min, max_offer_kw: 6.0}, events: {peak: {from: '2030-06-03T16:05:00Z', to: '2030-06-03T16:20:00Z', limit_kw: 0.5}}}
sites:
  - {id: home-1, tariff: home, batteries: [{capacity_kwh: 13.5, max_charge_kw: 5, max_discharge_kw: 5, min_soc: 0.2}], feeder: street, import_limit_kw: 6, export_limit_kw: 2, driver: {type: modbus, profile: kostal, host: home-1.example}}
  - {id: home-2, tariff: home, batteries: [{capacity_kwh: 13.5, max_charge_kw: 5, max_discharge_kw: 5, min_soc: 0.2, charge_taper: [{above_soc: 0.8, max_charge_kw: 1.5}], running_loss_kw: 0.08}], feeder: street, may_charge_from_grid: false, inverter_limit_kw: 3, inverter_pv_share: 0.6, curtails_at_export_limit: true, export_limit_kw: 2, export_only_solar: true}
  - {id: home-3, tariff: home, batteries: [{capacity_kwh: 6.4, max_charge_kw: 3.3, max_discharge_kw: 3.3, min_soc: 0.2, charge_taper: [{above_soc: 0.8, max_charge_kw: 1.5}]}], feeder: street, import_limit_kw: 3, export_limit_kw: 6, loads: [{id: car, energy_kwh: 1.2, max_kw: 4, min_kw: 1.4, from: 16:05, to: 16:25, may_use_battery: true}]}
  - {id: home-4, tariff: home, batteries: [{capacity_kwh: 13.5, max_charge_kw: 5, max_discharge_kw: 5, min_soc: 0.2, charge_taper: [{above_soc: 0.8, max_charge_kw: 1.5}], standby_kw: 0.05}], feeder: street, import_limit_kw: 3, export_limit_kw: 6, pv_curtailable: true, inverter_limit_kw: 3, inverter_pv_share: 1}
