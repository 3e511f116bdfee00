# An invented hybrid that limits its PV, is set in percent, is released by a trigger, and has a SunSpec meter at unit 5.
title: Curtailer
battery_power: ac
responds_within: 2s
registers:
  soc: {address: 100, type: f32}
  ac: {address: 102, type: s16}
  string_1: {address: 103, type: u16}
  nominal: {address: 104, type: u16, constant: true}
  percent: {address: 200, type: s16, scale: 0.1}
  seconds: {address: 201, type: u16}
  cancel: {address: 202, type: u16}
  limited: {address: 203, type: u16}
  pv_limit: {address: 204, type: u16, scale: 10}
read:
  soc_percent: 100 * soc
  battery_w: ac - string_1
  pv_w: string_1
meter: {unit: 5, positive: export}
timer: {kind: set}
steps:
  set:
    - {percent: "clip(100 * power_w / nominal, -100, 100)", seconds: timer_s}
    - {when: known(pv_limit_w), limited: 1, pv_limit: pv_limit_w}
    - {when: not known(pv_limit_w), limited: 0}
  release:
    - {limited: 0}
    - {cancel: 1}
if_the_controller_dies: It reverts.
