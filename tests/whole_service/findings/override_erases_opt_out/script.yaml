start: 2030-06-03T16:00:00Z
duration: 1740s
steps:
  - {at: 0s, site: home-1, soc: 0.5, load_kw: 2, pv_kw: 3}
  - {at: 0s, site: home-2, soc: 0.22, load_kw: 1, pv_kw: 3}
  - {at: 0s, site: home-3, soc: 0.5, load_kw: 4, pv_kw: 3}
  - {at: 579s, post: /api/actions/resume}
  - {at: 1354s, post: /api/sites/home-2/opt-out, body: {until: 1554s}}
  - {at: 1454s, post: /api/sites/home-2/override, body: {battery_kw: -3, until: 1654s}}
