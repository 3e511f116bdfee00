start: 2030-06-03T16:00:00Z
duration: 1800s
steps:
  - {at: 0s, site: home-1, soc: 0.5, load_kw: 4, pv_kw: 4.5}
  - {at: 0s, site: home-2, soc: 0.22, load_kw: 1, pv_kw: 3}
  - {at: 0s, site: home-3, soc: 0.5, load_kw: 1, pv_kw: 0}
  - {at: 620s, award: 1}
  - {at: 855s, for: 120s, service: stop}
  - {at: 1040s, for: 40s, load_kw: 3}
  - {at: 1063s, for: 200s, call: 0.5, retain: true}
  - {at: 1079s, for: 40s, call: 1, retain: true}
  - {at: 1275s, for: 700s, site: home-1, available_kw: 1}
  - {at: 1275s, for: 700s, site: home-2, available_kw: 1}
