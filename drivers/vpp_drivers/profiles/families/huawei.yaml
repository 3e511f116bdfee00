title: Huawei SUN2000 with LUNA2000
manufacturer: Huawei
modbus: {single_write_function: 6, pause_after_connecting: 1.5s, reply_within: 10s}
battery_power: dc
responds_within: 10s
cycle: 4s

registers:
  soc: {address: 37760, type: u16, scale: 0.1}
  battery_power: {address: 37765, type: s32, absent: 0x7FFFFFFF}
  grid_power: {address: 37113, type: s32, absent: 0x7FFFFFFF}
  capacity: {address: 37758, type: u32, constant: true}
  charge_rating: {address: 37046, type: u32, constant: true}
  discharge_rating: {address: 37048, type: u32, constant: true}
  grid_charging: {address: 47087, type: u16, persistent: true}
  charge_power: {address: 47247, type: u32}
  discharge_power: {address: 47249, type: u32}
  minutes: {address: 47083, type: u16}
  ends_by: {address: 47246, type: u16}
  command: {address: 47100, type: u16}

read:
  soc_percent: soc
  battery_w: -battery_power
  max_charge_w: charge_rating or none
  max_discharge_w: discharge_rating or none
  capacity_wh: capacity
meter: {watts: grid_power, positive: export}

timer: {kind: set, lasts: 60s}
settings:
  grid_charging: 1
forced: not command == 0

steps:
  # A forced discharge of 0 W holds the battery still, under the timer.
  enter:
    - &charge {when: power_w < 0, charge_power: -power_w}
    - &discharge {when: power_w >= 0, discharge_power: power_w}
    - minutes: min(ceil(timer_s / 60), 1440)
    - {ends_by: 0} # time
    - &command {command: 1 if power_w < 0 else 2}
  set: [*charge, *discharge, *command]
  refresh: [*command]
  release:
    - {command: 0}

if_the_controller_dies: >-
  It returns to self-consumption when the forced duration, of at least a minute, runs out. The next start restores the
  owner's settings.
notes:
  - It accepts one connection, and a write takes up to several seconds. Some devices use port 6607 and unit 0.
  - Exception 128 means that the installer has not allowed writes.
