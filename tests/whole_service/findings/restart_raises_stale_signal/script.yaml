start: 2030-06-03T16:00:00Z
duration: 1560s
steps:
  - {at: 0s, site: home-1, soc: 0.6, load_kw: 2, pv_kw: 0}
  - {at: 0s, site: home-2, soc: 0.6, load_kw: 0.5, pv_kw: 0}
  - {at: 0s, site: home-3, soc: 0.5, load_kw: 2, pv_kw: 0}
  - {at: 328s, for: 500s, call: 0.5, retain: true}
  - {at: 1219s, for: 120s, service: stop}
