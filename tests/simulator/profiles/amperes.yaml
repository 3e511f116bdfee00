# An invented inverter that reads and sets a current, keeps its state in one word of flags, and has a counter as heartbeat.
title: Amperes
battery_power: dc
responds_within: 2s
registers:
  energy: {address: 10, type: u16, scale: 10}
  full: {address: 11, type: u16, scale: 10, constant: true}
  volts: {address: 12, type: u16, scale: 0.1}
  amperes: {address: 13, type: u16, scale: 0.1}
  most_amperes: {address: 14, type: u16}
  flags: {address: 15, type: u16}
  load: {address: 16, type: f32, unit: 9}
  current: {address: 20, type: s16, scale: 0.1}
  remote: {address: 21, type: u16}
  beat: {address: 22, type: u16}
read:
  soc_percent: 100 * energy / full
  capacity_wh: full
  battery_w: volts * amperes * (-1 if flags & 2 else 1)
  max_charge_w: most_amperes * volts
  on_grid: not flags & 8
meter: {watts: load - volts * amperes * (-1 if flags & 2 else 1), positive: import}
requires:
  - {that: flags & 1, otherwise: it is switched off}
timer: {kind: fixed, lasts: 30s}
forced: flags & 4
let:
  wanted: power_w / volts
steps:
  set:
    - {current: wanted, remote: 0, beat: (beat + 1) & 255}
  release:
    - {remote: owner.remote}
if_the_controller_dies: It reverts.
