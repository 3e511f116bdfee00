# An invented inverter: both tables start at 0, power is in kW and positive when charging, and the timer is in minutes.
title: Acme
modbus: {unit: 7, word_order: low-first, single_write_function: 6}
battery_power: ac
responds_within: 2s
registers:
  soc: {address: 0, type: u16, table: input, scale: 0.5}
  power: {address: 1, type: s32, table: input, scale: 0.001}
  grid: {address: 3, type: s32, table: input, word_order: high-first}
  mode: {address: 0, type: u16, range: [0, 5]}
  setpoint: {address: 1, type: s16, scale: 0.01}
  minutes: {address: 2, type: u16, persistent: true}
  floor: {address: 3, type: u16, persistent: true}
read:
  soc_percent: soc
  battery_w: -1000 * power
meter: {watts: grid, positive: export}
timer: {kind: set, setting: minutes, lasts: 60s}
settings:
  minutes: ceil(timer_s / 60)
  floor: max(owner.floor, ceil(floor_percent))
reserve: floor
forced: mode == 5
steps:
  set:
    - {setpoint: -power_w / 1000}
    - {mode: 5}
  release:
    - {mode: 1}
if_the_controller_dies: It reverts.
