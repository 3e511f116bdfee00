start: 2030-06-03T16:00:00Z
duration: 1200s
steps:
  - {at: 0s, site: home-1, soc: 0.5, load_kw: 2, pv_kw: 0}
  - {at: 0s, site: home-2, soc: 0.8, load_kw: 2, pv_kw: 0}
  - {at: 0s, site: home-3, soc: 0.5, load_kw: 4, pv_kw: 0}
  - {at: 940s, for: 40s, messages: lost, topic: command}
  - {at: 948s, for: 200s, call: 0.5, retain: true}
  - {at: 971s, post: /api/actions/release}
