"""Draws a fleet, its markets and a history from a seed."""

import random

from tests.whole_service.history import CONFIG, History, as_yaml
from tests.whole_service.incidents import DURATION_S, Incidents
from tests.whole_service.terms import add_terms, add_washers, add_weather
from vpp.series.slots import stamp

START = 1_906_732_800  # 2030-06-03T16:00:00Z
FAMILIES = ("sunspec-704", "sunspec-124", "sungrow", "kostal", "solaredge", "huawei")
RESERVE_FEED = "markets.reserve.price"


def draw(seed):
    """The same seed always gives the same history."""
    dice = random.Random(seed)
    config = _config(dice)
    _add_money(random.Random(f"money {seed}"), config)
    start = START - 600 if config["timezone"] != "UTC" else START
    steps = [*_opening(dice, config), *Incidents(dice, config).draw()]
    steps += add_terms(random.Random(f"terms {seed}"), config)
    add_washers(random.Random(f"washers {seed}"), config)
    steps += add_weather(random.Random(f"weather {seed}"), config)
    files = {
        CONFIG: as_yaml(config),
        "new-rates.yaml": as_yaml(config | {"settlement": config["settlement"] | {"access_per_kwh_day": 9}}),
        "new-tariff.yaml": as_yaml(config | {"tariffs": {"home": {"import_price": 0.4, "export_price": 0.1}}}),
        "reordered.yaml": as_yaml(config | {"sites": config["sites"][::-1]}),
        "broken.yaml": as_yaml(config | {"colour": "blue"}),
        "early-prices.csv": _prices(hours_ahead=0),
        "all-prices.csv": _prices(hours_ahead=4),
    }
    steps.sort(key=lambda step: int(step["at"].removesuffix("s")))
    return History({"start": stamp(start), "duration": f"{DURATION_S}s", "steps": steps}, files)


def _config(dice):
    period_s = dice.choice([2, 5, 5, 10, 10, 10, 10, 30, 30])
    modbus_share = dice.choice([0, 0, 0.4, 0.4, 1])
    sites = [_site(dice, number, dice.random() < modbus_share) for number in range(1, dice.randint(2, 4) + 1)]
    peak = {"from": dice.choice(["16:10", "16:20", "17:00"]), "to": "18:00", "price": dice.choice([0.3, 0.6])}
    street = {"import_limit_kw": dice.choice([2, 3, 20]) * len(sites), "export_limit_kw": dice.choice([0, 6, 50, 50])}
    tariff = {"import_price": {"default": 0.2, "periods": [peak]}, "export_price": 0.05}
    if dice.random() < 0.15:
        tariff["peak_price_per_kw"] = dice.choice([0.2, 8])
    return {
        "version": 1,
        "timezone": "UTC",
        "currency": "EUR",
        "planning": {"interval": "5min", "horizon": "1h", "solver": dice.choice(["milp", "sweep"])},
        "control": {"period": f"{period_s}s"},
        "mqtt": {"url": "mqtt://broker.example"},
        "settlement": {"access_per_kwh_day": 3},
        "aging": {"flat": [{"cost_per_kwh": 0.02}]},
        "tariffs": {"home": tariff},
        "feeders": {"street": street},
        "markets": _markets(dice, len(sites)),
        "sites": sites,
    }


def _add_money(dice, config):
    """A fleet that nominates starts at 23:50 of its own clock, so that it passes a gate and then delivers."""
    rates = {"usage_per_kwh": 0.03, "availability_per_kwh_h": 0.01, "savings_share": 0.3, "market_share": 0.4}
    config["settlement"] |= {key: rate for key, rate in rates.items() if dice.random() < 0.3}
    config["settlement"]["contract"] = dice.choice(["top-up", "repay"])
    if dice.random() < 0.35:
        dear = [{"from": f"{hour}:05", "to": f"{hour}:15", "price": dice.choice([-300, 700])} for hour in ("00", "16")]
        config["markets"]["energy"] = energy = {"price": {"default": 80, "periods": dear}}
        config["settlement"]["contract"] = dice.choice(["top-up", "repay", "supplier"])
        if dice.random() < 0.5:
            energy |= {"gate_closure": "day-ahead 23:55", "imbalance_price": 250}
            config["timezone"] = "Asia/Shanghai"


def _site(dice, number, on_modbus):
    site = {"id": f"home-{number}", "tariff": "home", "batteries": [_battery(dice)]}
    if dice.random() < 0.8:
        site["feeder"] = "street"
    if dice.random() < 0.4:
        site |= {"import_limit_kw": dice.choice([3, 6]), "export_limit_kw": dice.choice([2, 6])}
    if dice.random() < 0.15:
        site[dice.choice(["may_charge_from_grid", "may_export_from_battery"])] = False
    if on_modbus:
        site["driver"] = {"type": "modbus", "profile": dice.choice(FAMILIES), "host": f"home-{number}.example"}
        return site
    if dice.random() < 0.2:
        site["batteries"].append(_battery(dice))
    if dice.random() < 0.2:  # no profile can curtail PV, and some read none
        site["pv_curtailable"] = True
    if dice.random() < 0.15:
        site["inverter_limit_kw"] = 5
    return site


def _battery(dice):
    capacity_kwh, kw = dice.choice([(13.5, 5), (10, 5), (6.4, 3.3)])
    return {"capacity_kwh": capacity_kwh, "max_charge_kw": kw, "max_discharge_kw": kw, "min_soc": 0.2}


def _markets(dice, sites):
    markets = {}
    for name, price_key in (("reserve", "price"), ("regulation", "capacity_price")):
        if dice.random() < (0.8 if name == "reserve" else 0.4):
            terms = {"block": dice.choice(["5min", "10min"]), "gate_closure": dice.choice(["1min", "3min"])}
            terms |= {"backing": "5min", "max_offer_kw": dice.choice([1.5, 3, 10]) * sites}
            markets[name] = {price_key: 400, **terms, "awards": dice.choice(["auto", "auto", "desk"])}
    if "reserve" in markets:
        markets["reserve"]["ramp"] = "30s"
        if dice.random() < 0.2:
            markets["reserve"]["price"] = {"file": "early-prices.csv", "unit": "per_mw_h", "watch": True}
    if dice.random() < 0.1:
        markets["balancing"] = {"spot_price": 50, "price": 900, "block": "5min", "max_offer_kw": 1.5 * sites}
    if dice.random() < 0.4:
        start = START + 300 * dice.randint(1, 3)
        demand = dice.choice([{"limit_kw": 0.5}, {"limit_kw": 0.5}, {"reduction_kw": 3 * sites}])
        markets["events"] = {"peak": {"from": stamp(start), "to": stamp(start + 900), **demand}}
    return markets


def _prices(hours_ahead):
    return "time,price\n" + "".join(f"{stamp(START + 3600 * hour)},400\n" for hour in range(-48, hours_ahead))


def _opening(dice, config):
    for site in config["sites"]:
        weather = {"load_kw": dice.choice([0.5, 1, 2, 4]), "pv_kw": dice.choice([0, 0, 0, 3])}
        if site.keys() & {"pv_curtailable", "inverter_limit_kw"}:
            weather["pv_kw"] = dice.choice([3, 4.5])
        yield {"at": "0s", "site": site["id"], "soc": dice.choice([0.22, 0.5, 0.6, 0.8, 0.98]), **weather}
    markets = config["markets"]
    if any(terms.get("awards") == "desk" for terms in markets.values()):
        yield {"at": f"{dice.choice([0, 0, 330, 620])}s", "award": dice.choice([1, 1, 0.5])}  # the later ones are late
    if isinstance(markets.get("reserve", {}).get("price"), dict):
        yield {"at": f"{dice.choice([0, 700, 1300])}s", "feed": RESERVE_FEED, "file": "all-prices.csv"}
