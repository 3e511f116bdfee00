# A storm is forecast, so the operator raises every backup floor. An hour later, two homes lose their supply.
start: 2030-06-03T13:00:00Z
duration: 80min
steps:
  - {at: 0s, soc: 0.55, load_kw: 1, pv_kw: 0}
  - {at: 2min, post: /api/actions/floors, body: {min_soc: 0.8, until: 6h, reason: Storm warning}}
  - {at: 65min, site: home-1, on_grid: false, for: 10min}
  - {at: 65min, site: home-2, on_grid: false, for: 10min}
expect:
  - {name: The street stays within its limit, from: 1min, feeder: street, grid_kw: {max: 20.1}}
  - {name: The batteries are ready within an hour, at: 62min, soc: {min: 0.79}}
  - {name: A home with no supply runs on its battery, from: 66min, to: 75min, site: home-1, battery_kw: {min: 0.99}}
  - {name: A home with a supply keeps its charge, from: 62min, site: home-3, soc: {min: 0.79}}
