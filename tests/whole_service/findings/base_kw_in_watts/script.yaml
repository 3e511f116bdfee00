start: 2030-06-03T16:00:00Z
duration: 900s
steps:
  - {at: 0s, site: home-1, soc: 0.22, load_kw: 0.5, pv_kw: 0}
  - {at: 0s, site: home-2, soc: 0.98, load_kw: 1, pv_kw: 3}
  - {at: 394s, post: /api/actions/release}
  - {at: 636s, for: 40s, site: home-2, misreport: {base_kw: 1000}}
