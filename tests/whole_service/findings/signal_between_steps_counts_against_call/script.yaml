start: 2030-06-03T16:00:00Z
duration: 1370s
steps:
  - {at: 0s, site: home-1, soc: 0.6, load_kw: 0.5, pv_kw: 0}
  - {at: 0s, site: home-2, soc: 0.8, load_kw: 4, pv_kw: 4.5}
  - {at: 0s, award: 1}
  - {at: 735s, for: 120s, signal: -0.4}
  - {at: 1203s, for: 500s, call: 1, retain: false}
  - {at: 1355s, for: 120s, signal: -1}
