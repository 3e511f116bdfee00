# The fleet of the tour. Prices are high, so that a minute is worth more than a cent.
# Keep `sites` as the last key: a test appends a site to the text.
version: 1
timezone: UTC
currency: EUR
planning: {interval: 1min, horizon: 6min, time_limit: 5min, solver: milp}
control: {period: 100ms, stale_after: 40s}
mqtt: {url: "${BROKER}"}
api: {listen: "${LISTEN}", operators: {ana: "${TOKEN}"}}
alarms: {webhook: "${WEBHOOK}"}

aging:
  lfp: {replacement_cost_per_kwh: 3000, cycle_life: 6000, calendar_life_years: 15}
feeders:
  street: {import_limit_kw: 60, export_limit_kw: 60}
tariffs:
  pushed:
    import_price: {topic: prices/import, unit: per_kwh}
    export_price: {file: watched.csv, watch: true, unit: per_kwh}
    peak_price_per_kw: 0.001
  fetched:
    import_price: {url: "${PUBLISHER}/prices.csv", column: price, unit: per_kwh, every: 1d}
    export_price: {feed: awattar, area: DE, url: "${PUBLISHER}/marketdata", every: 1d}
markets:
  regulation:
    {capacity_price: 900000, block: 1min, gate_closure: 30s, backing: 1min, max_offer_kw: 4, min_paid_score: 0}
  reserve: {price: 700000, block: 1min, gate_closure: 30s, backing: 1min, max_offer_kw: 3}
  energy: {price: {file: wholesale.csv, unit: per_mwh, known: after-delivery}}
  events:
    evening: {from: 2025-06-02T18:00, to: 2025-06-02T19:00, feeder: street, limit_kw: 30}

sites:
  - id: a
    tariff: pushed
    feeder: street
    import_limit_kw: 30
    export_limit_kw: 25
    pv_curtailable: true
    batteries: [&battery {capacity_kwh: 10, max_charge_kw: 5, max_discharge_kw: 5}, *battery]
    loads: [{id: car, energy_kwh: 0.5, max_kw: 7, from: 11:00, to: 12:05}]
  - {id: b, tariff: fetched, batteries: [*battery]}
  - {id: c, tariff: fetched, batteries: [*battery]}
