start: 2030-06-03T16:00:00Z
duration: 1020s
steps:
  - {at: 0s, site: home-1, soc: 0.98, load_kw: 0.5, pv_kw: 0}
  - {at: 0s, site: home-2, soc: 0.5, load_kw: 4, pv_kw: 0}
  - {at: 0s, site: home-3, soc: 0.5, load_kw: 2, pv_kw: 0}
  - {at: 0s, site: home-4, soc: 0.22, load_kw: 1, pv_kw: 4.5}
  - {at: 732s, for: 500s, load_kw: 3}
