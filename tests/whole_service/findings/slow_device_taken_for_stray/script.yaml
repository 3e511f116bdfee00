start: 2030-06-03T16:00:00Z
duration: 1130s
steps:
  - {at: 0s, site: home-1, soc: 0.22, load_kw: 2, pv_kw: 3}
  - {at: 0s, site: home-2, soc: 0.22, load_kw: 2, pv_kw: 3}
  - {at: 0s, site: home-3, soc: 0.5, load_kw: 0.5, pv_kw: 0}
  - {at: 0s, feed: markets.reserve.price, file: all-prices.csv}
  - {at: 810s, for: 200s, call: 0.5, retain: true}
  - {at: 879s, for: 30s, service: kill}
  - {at: 993s, for: 40s, call: 0.5, retain: true}
  - {at: 1070s, for: 40s, load_kw: 3}
