# A small profile to start your own from. It drives `vpp sim --family sungrow`.
# Try yours with `vpp probe URL --profile FILE`, which only reads, and then with `vpp conformance`.
title: An example inverter
modbus: {port: 502, unit: 1, word_order: low-first, single_write_function: 6}
battery_power: dc # where it is measured and set
responds_within: 4s # from a write until the readings show it

registers: # by wire address, which counts from 0
  soc: {address: 13022, type: u16, table: input, scale: 0.1}
  battery_power: {address: 5213, type: s32, table: input}
  grid_power: {address: 13009, type: s32, table: input}
  mode: {address: 13049, type: u16, persistent: true} # written only on change, within the flash budget
  direction: {address: 13050, type: u16}
  power: {address: 13051, type: u16}
  heartbeat: {address: 13079, type: u16}

read:
  soc_percent: soc
  battery_w: battery_power # positive when discharging; write -battery_power for the reverse
meter: {watts: grid_power, positive: export}

timer: {kind: set}

steps: # each is one request; power_w is positive to discharge
  set:
    - heartbeat: timer_s
    - mode: 3
    - direction: 0xAA if power_w < 0 else 0xBB if power_w > 0 else 0xCC
    - power: abs(power_w)
  release:
    - direction: 0xCC
    - mode: first(owner.mode, 0) # as it was before the first write

if_the_controller_dies: It returns to self-consumption when its heartbeat runs out.
