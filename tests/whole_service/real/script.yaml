start: 2030-06-03T16:00:00Z
duration: 280s
steps:
  - {at: 0s, site: home-1, soc: 1, load_kw: 1, pv_kw: 7}
  - {at: 0s, site: home-2, soc: 0.8, load_kw: 1, pv_kw: 0}
  - {at: 150s, post: /api/sites/home-2/override, body: {battery_kw: 0.5, until: 1h}}
