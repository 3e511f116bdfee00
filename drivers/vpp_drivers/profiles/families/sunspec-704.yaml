title: SunSpec model 704, on a battery inverter with no PV of its own
battery_power: ac
responds_within: 2s

registers:
  maker: {point: 1.Mn, constant: true}
  soc: {point: [713.SoC, 802.SoC]}
  capacity: {point: [713.WHRtg, 802.WHRtg], constant: true}
  rating: {point: 702.WMaxRtg, constant: true}
  charge_rating: {point: 702.WChaRteMaxRtg, constant: true}
  discharge_rating: {point: 702.WDisChaRteMaxRtg, constant: true}
  ac_power: {point: 701.W}
  connected: {point: 701.ConnSt}
  absorbed: {point: 701.TotWhAbs}
  injected: {point: 701.TotWhInj}
  enabled: {point: 704.WSetEna}
  mode: {point: 704.WSetMod}
  setpoint: {point: 704.WSet}
  setpoint_percent: {point: 704.WSetPct}
  timer: {point: 704.WSetRvrtTms, persistent: true}
  enabled_after_timer: {point: 704.WSetEnaRvrt, persistent: true}
  reserve: {point: 802.SoCRsvMin, persistent: true}

read:
  soc_percent: soc
  battery_w: ac_power
  on_grid: connected
  max_charge_w: charge_rating or rating or none
  max_discharge_w: discharge_rating or rating or none
  charged_wh: absorbed
  discharged_wh: injected
  capacity_wh: capacity
  ac_w: ac_power

requires:
  - that: known(setpoint) or (known(setpoint_percent) and rating > 0)
    otherwise: model 704 has no setpoint in watts, nor one in percent of a known rating
  - that: not "franklin" in maker
    otherwise: a FranklinWH aGate is reported to run its timer backwards, which would force it after the controller died

timer: {kind: set, setting: timer}
settings:
  timer: timer_s
  enabled_after_timer: 0
  reserve: max(owner.reserve, ceil(floor_percent))
reserve: reserve
forced: enabled == 1

let:
  percent: clip(100 * power_w / rating, -100, 100)
steps:
  enter:
    - {when: known(setpoint), mode: 1, setpoint: power_w}
    - {when: not known(setpoint), setpoint_percent: percent}
    - {when: not known(setpoint), mode: 0}
    - {enabled: 1}
  set:
    - {when: known(setpoint), setpoint: power_w}
    - {when: not known(setpoint), setpoint_percent: percent}
  release:
    - {enabled: 0}

if_the_controller_dies: >-
  By the standard it returns to self-consumption when its timer runs out. Devices differ, so run the conformance test.
  One that lacks the timer is only read. The next start restores the owner's settings.
notes:
  - The setpoint is for the whole inverter. PV on another inverter is not measured, and counts as negative load.
