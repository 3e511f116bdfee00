start: 2030-06-03T16:00:00Z
duration: 600s
steps:
  - {at: 0s, soc: '0.8', load_kw: '1', pv_kw: '0'}
  - {at: 6min, call: '1', for: 200s}
