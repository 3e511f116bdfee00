"""Draws a fleet, its markets and a history from a seed."""

import random

from tests.whole_service.history import CONFIG, History, as_yaml
from vpp.series.slots import stamp

START = 1_906_732_800  # 2030-06-03T16:00:00Z
DURATION_S = 1800
FAMILIES = ("sunspec-704", "sunspec-124", "sungrow", "kostal", "solaredge", "huawei")
LIES = ({"base_kw": 1000}, {"battery_kw": 1000}, {"grid_kw": 1000}, {"soc": 100}, {"battery_kw": -1}, {"grid_kw": 3})
RESERVE_FEED = "markets.reserve.price"


def draw(seed):
    """The same seed always gives the same history."""
    dice = random.Random(seed)
    config = _config(dice)
    files = {
        CONFIG: as_yaml(config),
        "new-rates.yaml": as_yaml(config | {"settlement": {"access_per_kwh_day": 9}}),
        "broken.yaml": as_yaml(config | {"colour": "blue"}),
        "early-prices.csv": _prices(hours_ahead=0),
        "all-prices.csv": _prices(hours_ahead=4),
    }
    steps = [*_opening(dice, config), *_Incidents(dice, config).draw()]
    steps.sort(key=lambda step: int(step["at"].removesuffix("s")))
    return History({"start": stamp(START), "duration": f"{DURATION_S}s", "steps": steps}, files)


def _config(dice):
    period_s = dice.choice([2, 5, 5, 10, 10, 10, 10, 30, 30])
    modbus_share = dice.choice([0, 0, 0.4, 0.4, 1])
    sites = [_site(dice, number, dice.random() < modbus_share) for number in range(1, dice.randint(2, 4) + 1)]
    peak = {"from": dice.choice(["16:10", "16:20", "17:00"]), "to": "18:00", "price": dice.choice([0.3, 0.6])}
    street = {"import_limit_kw": dice.choice([2, 3, 20]) * len(sites), "export_limit_kw": dice.choice([0, 6, 50, 50])}
    return {
        "version": 1,
        "timezone": "UTC",
        "currency": "EUR",
        "planning": {"interval": "5min", "horizon": "1h", "solver": dice.choice(["milp", "sweep"])},
        "control": {"period": f"{period_s}s"},
        "mqtt": {"url": "mqtt://broker.example"},
        "settlement": {"access_per_kwh_day": 3},
        "aging": {"flat": [{"cost_per_kwh": 0.02}]},
        "tariffs": {"home": {"import_price": {"default": 0.2, "periods": [peak]}, "export_price": 0.05}},
        "feeders": {"street": street},
        "markets": _markets(dice, len(sites)),
        "sites": sites,
    }


def _site(dice, number, on_modbus):
    site = {"id": f"home-{number}", "tariff": "home", "batteries": [_battery(dice)]}
    if dice.random() < 0.8:
        site["feeder"] = "street"
    if dice.random() < 0.4:
        site |= {"import_limit_kw": dice.choice([3, 6]), "export_limit_kw": dice.choice([2, 6])}
    if on_modbus:
        site["driver"] = {"type": "modbus", "profile": dice.choice(FAMILIES), "host": f"home-{number}.example"}
    elif dice.random() < 0.2:
        site["batteries"].append(_battery(dice))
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
        yield {"at": "0s", "site": site["id"], "soc": dice.choice([0.22, 0.5, 0.6, 0.8, 0.98]), **weather}
    markets = config["markets"]
    if any(terms.get("awards") == "desk" for terms in markets.values()):
        yield {"at": f"{dice.choice([0, 0, 330, 620])}s", "award": dice.choice([1, 1, 0.5])}  # the later ones are late
    if isinstance(markets.get("reserve", {}).get("price"), dict):
        yield {"at": f"{dice.choice([0, 700, 1300])}s", "feed": RESERVE_FEED, "file": "all-prices.csv"}


class _Incidents:
    """Draws what happens. A fifth of the histories have only what a healthy day has."""

    def __init__(self, dice, config):
        self._dice = dice
        self._markets = config["markets"]
        self._sites = [site["id"] for site in config["sites"]]
        self._mqtt_sites = [site["id"] for site in config["sites"] if "driver" not in site]
        self._service_is_busy = []  # spans in which it is down, or is being reloaded

    def draw(self):
        ordinary = [self._load, self._call, self._call, self._signal]
        operators = [self._opt_out, self._override, self._floors, self._mode]
        faults = [
            self._silence,
            self._disobedience,
            self._disobedience,
            self._lie,
            self._lie,
            self._lag,
            self._derating,
            self._power_cut,
        ]
        service = [
            self._restart,
            self._restart,
            self._reload,
            self._reload,
            self._reload,
            self._broker,
            self._lost_signal,
        ]
        kinds = [*ordinary, *self._dice.choices(ordinary, k=2)]
        if self._dice.random() < 0.8:
            kinds += self._dice.choices([*operators, *faults, *service], k=self._dice.randint(2, 6))
        self._dice.shuffle(kinds)
        return [step for kind, at_s in zip(kinds, self._times_s(), strict=False) for step in kind(at_s)]

    def _times_s(self):
        """Most incidents follow closely on another, since faults lie where features meet."""
        at_s = DURATION_S
        while True:
            at_s += self._dice.randrange(10, 150)
            if at_s >= DURATION_S - 300 or self._dice.random() < 0.35:
                at_s = self._dice.randrange(60, DURATION_S - 300)
            yield at_s

    def _lasting(self, at_s, lengths_s=(40, 200, 500)):
        return {"at": f"{at_s}s", "for": f"{self._dice.choice(lengths_s)}s"}

    def _one_or_all(self):
        return {} if self._dice.random() < 0.35 else {"site": self._dice.choice(self._sites)}

    def _post(self, at_s, route, **body):
        return {"at": f"{at_s}s", "post": f"/api/{route}"} | ({"body": body} if body else {})

    def _load(self, at_s):
        yield self._lasting(at_s) | self._one_or_all() | {"load_kw": self._dice.choice([0, 3, 5])}

    def _call(self, at_s):
        if "reserve" in self._markets and self._dice.random() < 0.5:
            yield self._lasting(at_s) | {"call": self._dice.choice([1, 0.5]), "retain": self._dice.random() < 0.5}

    def _signal(self, at_s):
        if "regulation" in self._markets:
            yield self._lasting(at_s, (20, 60, 120)) | {"signal": self._dice.choice([-1, -0.4, 0.4, 1])}

    def _lost_signal(self, at_s):
        if "regulation" in self._markets:
            yield self._lasting(at_s) | {"signal": "none"}

    def _opt_out(self, at_s):
        site = self._dice.choice(self._sites)
        yield self._post(at_s, f"sites/{site}/opt-out", until=f"{at_s + self._dice.choice([200, 900])}s")
        if self._dice.random() < 0.3:
            yield from self._override(at_s + 100, site)

    def _override(self, at_s, site=None):
        body = {"battery_kw": self._dice.choice([-3, 3]), "until": f"{at_s + self._dice.choice([200, 600])}s"}
        yield self._post(at_s, f"sites/{site or self._dice.choice(self._sites)}/override", **body)

    def _floors(self, at_s):
        yield self._post(at_s, "actions/floors", min_soc=self._dice.choice([0.5, 0.8]), until=f"{at_s + 600}s")

    def _mode(self, at_s):
        yield self._post(at_s, f"actions/{self._dice.choice(['pause', 'pause', 'release'])}")
        yield self._post(at_s + self._dice.choice([100, 280]), "actions/resume")

    def _silence(self, at_s):
        yield self._lasting(at_s) | self._one_or_all() | {"fault": self._dice.choice(["silence", "silence", "drop"])}

    def _disobedience(self, at_s):
        fault = self._dice.choice(["ignore-writes", "reversed-sign", "reversed-sign", "frozen"])
        yield self._lasting(at_s, (200, 500)) | {"site": self._dice.choice(self._sites), "fault": fault}

    def _lie(self, at_s):
        if self._mqtt_sites:
            yield self._lasting(at_s) | {
                "site": self._dice.choice(self._mqtt_sites),
                "misreport": self._dice.choice(LIES),
            }

    def _lag(self, at_s):
        yield self._lasting(at_s) | {"site": self._dice.choice(self._sites), "lag": f"{self._dice.choice([4, 20])}s"}

    def _derating(self, at_s):
        for site in self._mqtt_sites[: self._dice.choice([1, 4])]:
            yield {"at": f"{at_s}s", "for": "700s", "site": site, "available_kw": 1}

    def _power_cut(self, at_s):
        if self._mqtt_sites:
            yield self._lasting(at_s) | {"site": self._dice.choice(self._mqtt_sites), "on_grid": False}

    def _broker(self, at_s):
        yield self._lasting(at_s) | {"broker": "stop"}

    def _restart(self, at_s):
        if self._service_is_free(at_s, length_s := self._dice.choice([10, 30, 120])):
            yield {"at": f"{at_s}s", "for": f"{length_s}s", "service": self._dice.choice(["kill", "stop"])}

    def _reload(self, at_s):
        config = self._dice.choice([None, None, None, "new-rates.yaml", "broken.yaml"])
        if self._service_is_free(at_s, 60):
            yield {"at": f"{at_s}s", "service": "reload"} | ({"config": config} if config else {})
            if config == "broken.yaml":
                yield {"at": f"{at_s + 60}s", "service": "reload", "config": CONFIG}

    def _service_is_free(self, at_s, length_s):
        if any(at_s <= end_s and start_s <= at_s + length_s for start_s, end_s in self._service_is_busy):
            return False
        self._service_is_busy.append((at_s, at_s + length_s))
        return True
