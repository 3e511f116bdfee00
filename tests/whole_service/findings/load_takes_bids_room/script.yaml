start: 2030-06-03T16:00:00Z
duration: 820s
steps:
  - {at: 0s, site: home-1, soc: 0.98, load_kw: 1, pv_kw: 3}
  - {at: 0s, site: home-2, soc: 0.98, load_kw: 0.5, pv_kw: 3}
  - {at: 93s, for: 200s, call: 0.5, retain: true}
  - {at: 772s, for: 200s, load_kw: 5}
  - {at: 800s, for: 40s, call: 1, retain: true}
