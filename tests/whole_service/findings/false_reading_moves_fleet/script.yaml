start: 2030-06-03T16:00:00Z
duration: 1320s
steps:
  - {at: 0s, site: home-1, soc: 0.8, load_kw: 1, pv_kw: 0}
  - {at: 0s, site: home-2, soc: 0.5, load_kw: 2, pv_kw: 0}
  - {at: 0s, site: home-3, soc: 0.8, load_kw: 1, pv_kw: 0}
  - {at: 0s, site: home-4, soc: 0.8, load_kw: 4, pv_kw: 3}
  - {at: 1029s, for: 200s, site: home-3, misreport: {grid_kw: 1000}}
  - {at: 1049s, for: 40s, load_kw: 3}
  - {at: 1109s, for: 40s, site: home-4, on_grid: false}
