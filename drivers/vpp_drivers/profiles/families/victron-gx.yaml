title: Victron GX over its own MQTT topics
manufacturer: Victron
mqtt:
  sends: on-change
  keepalive:
    # An empty keepalive has everything sent again. It keeps readings flowing, and is no watchdog.
    - topic: R/{portal}/keepalive
      first_payload: ""
      payload: '{"keepalive-options": ["suppress-republish"]}'
    # The answer to this shows that the device is there while no value changes.
    - topic: R/{portal}/system/0/Dc/Battery/Soc
battery_power: dc
responds_within: 10s

registers:
  soc: {topic: "N/{portal}/system/0/Dc/Battery/Soc", path: value}
  battery_power: {topic: "N/{portal}/system/0/Dc/Battery/Power", path: value}
  grid_l1: {topic: "N/{portal}/system/0/Ac/Grid/L1/Power", path: value}
  grid_l2: {topic: "N/{portal}/system/0/Ac/Grid/L2/Power", path: value, stays: true}
  grid_l3: {topic: "N/{portal}/system/0/Ac/Grid/L3/Power", path: value, stays: true}
  grid_setpoint: {write_topic: "W/{portal}/hub4/0/Overrides/Setpoint", path: value}

read:
  soc_percent: soc
  battery_w: -battery_power
meter:
  watts: grid_l1 + first(grid_l2, 0) + first(grid_l3, 0)
  positive: import

timer: {kind: undependable}

steps:
  set:
    - {grid_setpoint: grid_target_w}
  release:
    - {grid_setpoint: none}

if_the_controller_dies: >-
  No timer is known. It holds the last grid power, down to the owner's own minimum charge, until the next start releases
  it. It does the same while the broker is away.
notes:
  - "Give the device's portal id, as `names: {portal: c0619ab12345}`."
  - Turn Dynamic ESS off. It writes the same setpoint.
