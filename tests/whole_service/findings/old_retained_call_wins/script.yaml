start: 2030-06-03T16:00:00Z
duration: 1800s
steps:
  - {at: 0s, site: home-1, soc: 0.22, load_kw: 0.5, pv_kw: 3}
  - {at: 0s, site: home-2, soc: 0.6, load_kw: 1, pv_kw: 0}
  - {at: 620s, award: 1}
  - {at: 1143s, for: 40s, call: 0.5, retain: true}
  - {at: 1250s, post: /api/actions/floors, body: {min_soc: 0.5, until: 1850s}}
  - {at: 1268s, for: 500s, call: 0.5, retain: false}
  - {at: 1312s, for: 40s, broker: stop}
  - {at: 1450s, for: 500s, site: home-2, fault: reversed-sign}
