start: 2030-06-03T16:00:00Z
duration: 480s
steps:
  - {at: 0s, site: home-1, soc: 0.22, load_kw: 2, pv_kw: 0}
  - {at: 0s, site: home-2, soc: 0.22, load_kw: 2, pv_kw: 0}
  - {at: 0s, award: 0.5}
  - {at: 313s, for: 200s, call: 0.5, retain: false}
  - {at: 369s, for: 200s, site: home-1, load_kw: 5}
  - {at: 428s, for: 200s, call: 1, retain: true}
