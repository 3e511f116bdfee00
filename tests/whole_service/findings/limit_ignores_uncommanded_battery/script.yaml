start: 2030-06-03T16:00:00Z
duration: 900s
steps:
  - {at: 0s, site: home-1, soc: '0.5', load_kw: '2', pv_kw: '0'}
  - {at: 0s, site: home-2, soc: '0.8', load_kw: '2', pv_kw: '3'}
  - {at: 0s, site: home-3, soc: '0.98', load_kw: '4', pv_kw: '0'}
  - {at: 149s, post: /api/sites/home-1/override, body: {battery_kw: '3', until: 749s}}
  - {at: 606s, post: /api/sites/home-2/opt-out, body: {until: 1506s}}
