title: Victron GX over Modbus, with Venus OS 3.50 or later
manufacturer: Victron
modbus: {unit: 100}
battery_power: dc
responds_within: 10s

registers:
  soc: {address: 843, type: u16}
  battery_power: {address: 842, type: s16}
  grid_l1: {address: 820, type: s16}
  grid_l2: {address: 821, type: s16, stays: true}
  grid_l3: {address: 822, type: s16, stays: true}
  ess_mode: {address: 2902, type: u16}
  dynamic_ess: {address: 5400, type: u16}
  reserve: {address: 2901, type: u16, scale: 0.1, persistent: true}
  # Held in memory. Register 2700 is the same as a stored setting, and would wear the flash.
  grid_setpoint: {address: 2716, type: s32}

read:
  soc_percent: soc
  battery_w: -battery_power
meter:
  watts: grid_l1 + first(grid_l2, 0) + first(grid_l3, 0)
  positive: import

requires:
  - that: not ess_mode == 3
    otherwise: ESS is set to external control, which ignores the grid setpoint
  - that: not dynamic_ess
    otherwise: Dynamic ESS is on, and writes the same setpoint

timer: {kind: undependable}
settings:
  reserve: max(owner.reserve, ceil(floor_percent))
reserve: reserve

steps:
  set:
    - grid_setpoint: grid_target_w or 1 # 0 would release it
  release:
    - {grid_setpoint: 0}

if_the_controller_dies: >-
  No timer is known. It holds the last grid power, down to the floor, until the next start releases it.
notes:
  - It is told a grid power, so between two cycles the battery takes up any change of load.
