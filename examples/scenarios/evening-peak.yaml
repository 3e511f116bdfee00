# The price rises at 17:00, and the grid operator calls the fleet's reserve at 17:40.
start: 2030-06-03T16:50:00Z
duration: 80min
steps:
  - {at: 0s, soc: 0.8, load_kw: 1, pv_kw: 0}
  - {at: 50min, call: 1, for: 10min}
expect:
  - {name: The batteries cover the homes in the peak, from: 11min, to: 50min, grid_kw: {min: -0.2, max: 0.2}}
  - {name: The fleet exports the 8 kW that it sold, from: 50min 10s, to: 60min, grid_kw: {min: -8.2, max: -7.8}}
  - {name: The export ends with the call, from: 60min 10s, grid_kw: {min: -0.2}}
  - {name: Nothing needs attention, no_alarm: any}
