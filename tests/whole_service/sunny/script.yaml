start: 2030-06-03T16:00:00Z
duration: 240s
steps:
  - {at: 0s, soc: 1, load_kw: 1, pv_kw: 4}
