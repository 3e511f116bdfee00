# The homes that a study runs on when it is given none. Their tables are generated beside this file.
version: 1
planning: {interval: 1h, horizon: 4h, solver: milp}  # the sweep would first have to be compiled
profiles: {file: homes.csv}
aging:
  lfp: {replacement_cost_per_kwh: 200, cycle_life: 6000, depth_of_discharge: 0.9, calendar_life_years: 15}
tariffs:
  time-of-use:
    import_price: {default: 0.16, periods: [{from: 17:00, to: 22:00, price: 0.32}]}
    export_price: 0.08
    peak_price_per_kw: 5
markets:
  regulation:
    capacity_price: {file: prices.csv, column: regulation, unit: per_mw_h}
    performance_price: 2
    mileage_ratio: {file: prices.csv, column: mileage}
    performance_score: 0.95
  reserve:
    price: {file: prices.csv, column: reserve, unit: per_mw_h}
  energy:
    price: &spot {file: prices.csv, column: wholesale, unit: per_mwh}
  balancing:
    spot_price: *spot
    price: {file: prices.csv, column: balancing, unit: per_mwh}
    threshold: 60
sites:
  - {id: home-1, batteries: [&large {capacity_kwh: 13.5, max_charge_kw: 5, max_discharge_kw: 5, initial_soc: 0.1}]}
  - {id: home-2, batteries: [*large]}
  - {id: home-3, batteries: [{capacity_kwh: 20, max_charge_kw: 8, max_discharge_kw: 8, min_soc: 0.2, initial_soc: 0.2}]}
  - {id: home-4, batteries: [{capacity_kwh: 7, max_charge_kw: 3.3, max_discharge_kw: 3.3, initial_soc: 0.1}]}
