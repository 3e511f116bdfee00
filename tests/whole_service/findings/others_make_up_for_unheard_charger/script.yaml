start: 2030-06-03T16:00:00Z
duration: 1560s
steps:
  - {at: 0s, site: home-1, soc: 0.6, load_kw: 4, pv_kw: 3}
  - {at: 0s, site: home-2, soc: 0.6, load_kw: 4, pv_kw: 3}
  - {at: 0s, site: home-3, soc: 0.22, load_kw: 1, pv_kw: 0}
  - {at: 794s, post: /api/actions/floors, body: {min_soc: 0.5, until: 1394s}}
  - {at: 1244s, for: 200s, site: home-3, misreport: {soc: 100}}
  - {at: 1250s, for: 10s, service: stop}
  - {at: 1303s, for: 500s, site: home-1, load_kw: 0.1}
