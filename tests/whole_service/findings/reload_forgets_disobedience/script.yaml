start: 2030-06-03T16:00:00Z
duration: 1380s
steps:
  - {at: 0s, site: home-1, soc: 0.8, load_kw: 4, pv_kw: 3}
  - {at: 0s, site: home-2, soc: 0.98, load_kw: 0.5, pv_kw: 3}
  - {at: 932s, for: 500s, site: home-2, fault: reversed-sign}
  - {at: 1133s, service: reload}
