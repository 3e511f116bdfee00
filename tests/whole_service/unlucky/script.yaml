start: 2030-06-03T16:00:00Z
duration: 400s
steps:
  - {at: 0s, soc: 0.6, load_kw: 1, pv_kw: 0}
  - {at: 40s, for: 100s, messages: dropped}
  - {at: 300s, for: 10s, service: hand-over}
