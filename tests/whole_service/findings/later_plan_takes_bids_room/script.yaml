start: 2030-06-03T16:00:00Z
duration: 390s
steps:
  - {at: 0s, site: home-1, soc: 0.5, load_kw: 4, pv_kw: 0}
  - {at: 0s, site: home-2, soc: 0.98, load_kw: 0.5, pv_kw: 0}
  - {at: 152s, for: 40s, call: 0.5, retain: true}
  - {at: 211s, for: 500s, call: 0.5, retain: true}
