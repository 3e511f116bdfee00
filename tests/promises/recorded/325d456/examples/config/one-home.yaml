# One home with a battery, on a time-of-use tariff. Its day of load and PV is made up.
#
#   vpp plan config/one-home.yaml --at 2030-06-03T00:00 --out plan
#   vpp backtest config/one-home.yaml --from 2030-06-03T00:00 --to 2030-06-04T00:00 --out plan
version: 1
timezone: Europe/Berlin            # of the schedule below, of --at, and of stamps with no offset
currency: EUR
planning: {interval: 15min, horizon: 24h}

sites:
  - id: home-01
    tariff: time-of-use
    batteries:
      - capacity_kwh: 13.5
        max_charge_kw: 5
        max_discharge_kw: 5
        charge_efficiency: 0.95
        discharge_efficiency: 0.95
        min_soc: 0.2               # the owner's backup reserve, as a fraction
        initial_soc: 0.35
        aging: lfp

profiles: {file: one-home.csv}     # time, site, load_kw, pv_kw

aging:
  lfp:                             # per kWh in or out; faster costs more
    - {up_to_c_rate: 0.2, cost_per_kwh: 0.015}
    - {cost_per_kwh: 0.03}

tariffs:
  time-of-use:
    import_price:                  # per kWh
      default: 0.32
      periods:
        - {from: 00:00, to: 05:00, price: 0.16}
        - {from: 17:00, to: 21:00, days: [mon, tue, wed, thu, fri], price: 0.48}
    export_price: 0.08
