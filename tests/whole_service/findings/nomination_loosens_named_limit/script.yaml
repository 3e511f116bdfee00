start: 2030-06-03T15:50:00Z
duration: 780s
steps:
  - {at: 0s, site: home-1, soc: 0.6, load_kw: 2, pv_kw: 3}
  - {at: 0s, site: home-2, soc: 0.6, load_kw: 4, pv_kw: 0}
  - {at: 0s, site: home-3, soc: 0.8, load_kw: 4, pv_kw: 3}
  - {at: 250s, for: 200s, site: home-3, on_grid: false}
