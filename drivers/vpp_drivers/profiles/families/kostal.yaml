title: Kostal Plenticore
manufacturer: Kostal
modbus: {port: 1502, unit: 71, word_order: low-first, high_first_when: word_order == 1}
battery_power: dc
responds_within: 4s

registers:
  word_order: {address: 5, type: u16}
  soc: {address: 514, type: u16}
  battery_power: {address: 582, type: s16}
  grid_power: {address: 252, type: f32}
  capacity: {address: 1068, type: f32, constant: true}
  charge_limit: {address: 1076, type: f32}
  discharge_limit: {address: 1078, type: f32}
  control: {address: 1080, type: u16}
  setpoint: {address: 1034, type: f32}

read:
  soc_percent: soc
  battery_w: battery_power
  max_charge_w: charge_limit
  max_discharge_w: discharge_limit
  capacity_wh: capacity
meter: {watts: grid_power, positive: import}

requires:
  - that: control == 2
    otherwise: external battery control by Modbus is off, and an installer must turn it on

timer: {kind: fixed, lasts: 60s, refresh_every: 10s}

steps:
  set:
    - {setpoint: power_w}
  # Any write keeps the old setpoint alive, and one of 0 would hold the battery idle.
  release: []

if_the_controller_dies: >-
  It returns to self-consumption when the timeout of its web interface runs out. That cannot be read over Modbus, and
  must be between 30 and 60 s.
notes:
  - A release is the end of the writes, so it takes as long as the timeout.
  - The meter must be at the grid connection. The setpoint is unavailable in Denmark, and at times in Austria.
