start: 2030-06-03T16:00:00Z
duration: 1800s
steps:
  - {at: 0s, site: home-1, soc: 0.98, load_kw: 1, pv_kw: 0}
  - {at: 0s, site: home-2, soc: 0.22, load_kw: 1, pv_kw: 0}
  - {at: 0s, award: 1}
  - {at: 1233s, for: 40s, site: home-2, load_kw: 5}
