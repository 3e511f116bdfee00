start: 2030-06-03T16:00:00Z
duration: 1440s
steps:
  - {at: 0s, site: home-1, soc: 0.98, load_kw: 2, pv_kw: 0}
  - {at: 0s, site: home-2, soc: 0.6, load_kw: 1, pv_kw: 3}
  - {at: 1135s, for: 500s, site: home-1, fault: ignore-writes}
