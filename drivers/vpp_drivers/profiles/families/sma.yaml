title: SMA Sunny Boy Storage and Tripower Smart Energy
manufacturer: SMA
modbus: {unit: 3}
battery_power: dc
responds_within: 10s
cycle: 10s

registers:
  soc: {address: 30845, type: u32}
  charging: {address: 31393, type: u32}
  discharging: {address: 31395, type: u32}
  ac_power: {address: 30775, type: s32}
  importing: {address: 30865, type: s32, absent: 0xFFFFFFFF}
  exporting: {address: 30867, type: s32, absent: 0xFFFFFFFF}
  # Cyclic writes destroy the flash behind SMA's ordinary parameters. These two are exempt, and cannot be read.
  setpoint: {address: 40149, type: s32}
  external_control: {address: 40151, type: u32}

read:
  soc_percent: soc
  battery_w: discharging - charging
  ac_w: ac_power
meter: {watts: importing - exporting, positive: import}

timer: {kind: undependable, refresh_every: 10s}

steps:
  set:
    - {external_control: 802}
    - {setpoint: power_w}
  release:
    - {external_control: 803}
    - {setpoint: 0}

if_the_controller_dies: >-
  It may time out, but the period is unconfirmed and the device can be set to keep its last value. Count on it staying
  forced until the next start releases it.
notes:
  - SMA asks for 10 s between transfers, and its readings lag by 5 to 10 s.
  - One owner reports that these registers no longer charge a Sunny Boy Storage 2.5.
