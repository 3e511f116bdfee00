start: 2030-06-03T16:00:00Z
duration: 1740s
steps:
  - {at: 0s, site: home-1, soc: 0.5, load_kw: 2, pv_kw: 3}
  - {at: 0s, site: home-2, soc: 0.6, load_kw: 2, pv_kw: 0}
  - {at: 0s, site: home-3, soc: 0.5, load_kw: 2, pv_kw: 4.5}
  - {at: 0s, site: home-4, soc: 0.22, load_kw: 0.5, pv_kw: 0}
  - {at: 925s, for: 200s, broker: stop}
  - {at: 1073s, for: 40s, call: 1, retain: false}
  - {at: 1280s, post: /api/actions/floors, body: {min_soc: 0.8, until: 1880s}}
