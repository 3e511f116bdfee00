# The broker is away for ten minutes, while an operator has one home charging.
start: 2030-06-03T17:00:00Z
duration: 25min
steps:
  - {at: 0s, soc: 0.6, load_kw: 1, pv_kw: 0}
  - {at: 1min, post: /api/sites/home-1/override, body: {battery_kw: -3, until: 1h}}
  - {at: 5min, broker: stop, for: 10min}
expect:
  - {name: The home charges as told, from: 2min, to: 5min, site: home-1, battery_kw: {min: -3.05, max: -2.95}}
  - {name: The operator is alerted, from: 5min 10s, to: 15min, alarm: broker_error}
  - name: The home falls back to covering its own load
    from: 10min
    to: 15min
    site: home-1
    commanded: false
    grid_kw: {min: -0.05, max: 0.05}
  - {name: A home on Modbus stays under command, from: 1min, site: home-3, commanded: true}
  - {name: Charging resumes with the broker, from: 15min 30s, site: home-1, battery_kw: {min: -3.05, max: -2.95}}
  - {name: The alarm clears, from: 16min, no_alarm: broker_error}
