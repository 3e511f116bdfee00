start: 2030-06-03T16:00:00Z
duration: 260s
steps:
  - {at: 0s, site: home-1, soc: 0.5, load_kw: 1, pv_kw: 3}
  - {at: 0s, site: home-2, soc: 0.98, load_kw: 2, pv_kw: 0}
  - {at: 0s, site: home-3, soc: 0.98, load_kw: 1, pv_kw: 0}
  - {at: 0s, site: home-4, soc: 0.8, load_kw: 4, pv_kw: 3}
  - {at: 176s, for: 200s, call: 0.5, retain: false}
  - {at: 220s, service: reload, config: new-rates.yaml}
