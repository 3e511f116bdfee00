title: SolarEdge StorEdge
manufacturer: SolarEdge
modbus: {port: 1502, word_order: low-first}
battery_power: dc
responds_within: 10s
cycle: 10s
deadband_w: 100

registers:
  soc: {address: 0xE184, type: f32}
  battery_power: {address: 0xE174, type: f32}
  capacity: {address: 0xE142, type: f32, constant: true}
  charge_rating: {address: 0xE144, type: f32, constant: true}
  discharge_rating: {address: 0xE146, type: f32, constant: true}
  control_mode: {address: 0xE004, type: u16, persistent: true}
  ac_charging: {address: 0xE005, type: u16, persistent: true}
  mode_after_timeout: {address: 0xE00A, type: u16, persistent: true}
  timeout: {address: 0xE00B, type: u32, persistent: true}
  command: {address: 0xE00D, type: u16}
  charge_limit: {address: 0xE00E, type: f32}
  discharge_limit: {address: 0xE010, type: f32}

read:
  soc_percent: soc
  battery_w: -battery_power
  max_charge_w: charge_rating or none
  max_discharge_w: discharge_rating or none
  capacity_wh: capacity
meter: {positive: export}

requires:
  - that: known(control_mode) and known(mode_after_timeout)
    otherwise: the storage control registers do not answer

timer: {kind: set, setting: timeout}
settings:
  mode_after_timeout: 7 # self-consumption
  timeout: timer_s
  ac_charging: 1
  control_mode: 4 # remote
forced: not command == 7

steps:
  set:
    - {when: power_w < 0, charge_limit: -power_w}
    - {when: power_w > 0, discharge_limit: power_w}
    - {command: 3 if power_w < 0 else 4 if power_w > 0 else 0}
  release:
    - {command: 7}
    # A limit of 0 was the owner's only if they had it in remote mode, where the limits count.
    - charge_limit: >-
        0 if owner.charge_limit == 0 and owner.control_mode == 4 else
        owner.charge_limit or charge_rating or rated_charge_w
    - discharge_limit: >-
        0 if owner.discharge_limit == 0 and owner.control_mode == 4 else
        owner.discharge_limit or discharge_rating or rated_discharge_w

if_the_controller_dies: >-
  It returns to self-consumption when its timeout runs out, perhaps held to the last charge and discharge limits. The
  next start restores those and the owner's settings.
notes:
  - It accepts one TCP connection only. Stop any other client first.
  - The power is a ceiling and not a true setpoint, and a cloud programme can undo a command within seconds.
  - Sources conflict on whether the command and its limits wear the flash. They are written at most every 10 s.
