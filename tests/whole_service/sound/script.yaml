# Every rule is put to the test here, and holds.
start: 2030-06-03T16:00:00Z
duration: 22min
steps:
  - {at: 0s, soc: 0.8, load_kw: 1, pv_kw: 0}
  - {at: 0s, site: home-3, soc: 0.2, load_kw: 3}
  - {at: 1min, service: reload}
  - {at: 6min, post: /api/sites/home-3/opt-out, body: {until: 16min}}
  - {at: 11min, call: 1, for: 2min}
  - {at: 17min, site: home-1, misreport: {battery_kw: 1000}, for: 1min}
  - {at: 20min, site: home-3, load_kw: 25, for: 1min}
