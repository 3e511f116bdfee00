start: 2030-06-03T16:00:00Z
duration: 720s
steps:
  - {at: 0s, site: home-1, soc: 0.5, load_kw: 2, pv_kw: 4.5}
  - {at: 0s, site: home-2, soc: 0.5, load_kw: 4, pv_kw: 3}
  - {at: 0s, site: home-3, soc: 0.22, load_kw: 0.5, pv_kw: 0}
  - {at: 0s, site: home-4, soc: 0.22, load_kw: 2, pv_kw: 3}
  - {at: 220s, for: 500s, load_kw: 5}
  - {at: 309s, for: 40s, site: home-1, on_grid: false}
  - {at: 620s, award: 1}
  - {at: 665s, post: /api/actions/floors, body: {min_soc: 0.5, until: 1265s}}
  - {at: 700s, feed: markets.reserve.price, file: all-prices.csv}
