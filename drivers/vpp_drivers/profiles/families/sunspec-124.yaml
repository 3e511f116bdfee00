title: SunSpec model 124, as on the Fronius GEN24 with its integer or float map
battery_power: dc
responds_within: 2s

registers:
  soc: {point: 124.ChaState}
  rating: {point: 124.WChaMax}
  capacity: {point: 120.WHRtg, constant: true}
  ac_power: {point: [103.W, 102.W, 101.W, 113.W, 112.W, 111.W, 701.W]}
  connected: {point: 701.ConnSt}
  # Model 124 has no power of its own. Fronius gives it as two of the modules of model 160.
  charging: {point: 160.DCW, module: StCha}
  discharging: {point: 160.DCW, module: StDisCha}
  all_modules: {point: 160.DCW, module: ""}
  modules: {point: 160.N, constant: true}
  bank_power: {point: 802.W}
  mode: {point: 124.StorCtl_Mod}
  out_rate: {point: 124.OutWRte}
  in_rate: {point: 124.InWRte}
  timer: {point: 124.InOutWRte_RvrtTms, persistent: true}
  grid_charging: {point: 124.ChaGriSet, persistent: true}
  reserve: {point: 124.MinRsvPct, persistent: true}

read:
  soc_percent: soc
  battery_w: first(discharging - charging, bank_power, none if known(modules) or known(all_modules) else ac_power)
  pv_w: all_modules - charging - discharging
  on_grid: connected
  max_charge_w: rating
  max_discharge_w: rating
  capacity_wh: capacity
  ac_w: ac_power

requires:
  - that: rating > 0 and known(mode) and known(out_rate) and known(in_rate)
    otherwise: model 124 lacks its rating or its control points

timer: {kind: set, setting: timer}
settings:
  timer: timer_s
  grid_charging: 1
  reserve: max(owner.reserve, ceil(floor_percent))
reserve: reserve
forced: mode == 3

let:
  percent: clip(100 * power_w / rating, -100, 100)
steps:
  enter:
    - {out_rate: percent, in_rate: -percent}
    - {mode: 3}
  set:
    - {out_rate: percent, in_rate: -percent}
  release:
    - {mode: 0}
    - {out_rate: 100, in_rate: 100}
    # The owner's own limits come back. A window that forces power is some controller's leftover, and does not.
    - when: &limited owner.mode and min(owner.out_rate, owner.in_rate) >= 0
      out_rate: owner.out_rate
      in_rate: owner.in_rate
    - when: *limited
      mode: owner.mode

if_the_controller_dies: >-
  It returns to self-consumption when its timer runs out. Reports of the GEN24's timer conflict, and another client's
  polling may keep a command alive, so run the conformance test. The next start restores the owner's settings.
notes:
  - Allow Modbus control and grid charging in the web interface, and turn off the Energy Cost Assistant.
  - Only a device with model 701 reports that it is off grid.
