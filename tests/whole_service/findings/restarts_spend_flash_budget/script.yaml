start: 2030-06-03T16:00:00Z
duration: 510s
steps:
  - {at: 0s, site: home-1, soc: 0.98, load_kw: 2, pv_kw: 0}
  - {at: 0s, site: home-2, soc: 0.5, load_kw: 0.5, pv_kw: 0}
  - {at: 0s, site: home-3, soc: 0.8, load_kw: 1, pv_kw: 0}
  - {at: 0s, site: home-4, soc: 0.22, load_kw: 2, pv_kw: 0}
  - {at: 178s, for: 10s, service: kill}
  - {at: 374s, for: 10s, service: kill}
  - {at: 484s, post: /api/sites/home-1/opt-out, body: {until: 684s}}
