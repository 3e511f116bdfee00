start: 2030-06-03T16:00:00Z
duration: 1740s
steps:
  - {at: 0s, site: home-1, soc: 0.5, load_kw: 4, pv_kw: 3}
  - {at: 0s, site: home-2, soc: 0.22, load_kw: 2, pv_kw: 3}
  - {at: 398s, post: /api/actions/floors, body: {min_soc: 0.8, until: 998s}}
  - {at: 1014s, for: 500s, site: home-1, on_grid: false}
