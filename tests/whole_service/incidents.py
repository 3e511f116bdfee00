"""Draws what happens in a history: to the homes, the markets, the operators' orders and the service."""

from tests.whole_service.history import CONFIG

DURATION_S = 1800
LIES = ({"base_kw": 1000}, {"battery_kw": 1000}, {"grid_kw": 1000}, {"soc": 100}, {"battery_kw": -1}, {"grid_kw": 3})
RELOADS = (None, None, None, "reordered.yaml", "reordered.yaml", "new-rates.yaml", "new-tariff.yaml", "broken.yaml")


class Incidents:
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
            self._mishap,
            self._mishap,
            self._mishap,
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
        """None is zero: a load that stops just as its battery does leaves a noiseless meter looking frozen."""
        yield self._lasting(at_s) | self._one_or_all() | {"load_kw": self._dice.choice([0.1, 3, 5])}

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

    def _mishap(self, at_s):
        """Most befall commands. A late message is late enough to be sent again, or to be doubted."""
        topic = self._dice.choice(["command", "command", "command", "telemetry", "offer"])
        step = {"messages": self._dice.choice(["lost", "dropped", "late", "refused"]), "topic": topic}
        if step["messages"] == "late":
            step["delay"] = f"{self._dice.choice([3, 15])}s"
        if topic != "offer" and self._mqtt_sites and self._dice.random() < 0.65:
            step["site"] = self._dice.choice(self._mqtt_sites)
        yield self._lasting(at_s, (5, 40, 200, 500)) | step

    def _restart(self, at_s):
        if self._service_is_free(at_s, length_s := self._dice.choice([10, 30, 120])):
            yield {"at": f"{at_s}s", "for": f"{length_s}s", "service": self._dice.choice(["kill", "stop", "hand-over"])}

    def _reload(self, at_s):
        config = self._dice.choice(RELOADS)
        if self._service_is_free(at_s, 60):
            yield {"at": f"{at_s}s", "service": "reload"} | ({"config": config} if config else {})
            if config == "broken.yaml":
                yield {"at": f"{at_s + 60}s", "service": "reload", "config": CONFIG}

    def _service_is_free(self, at_s, length_s):
        if any(at_s <= end_s and start_s <= at_s + length_s for start_s, end_s in self._service_is_busy):
            return False
        self._service_is_busy.append((at_s, at_s + length_s))
        return True
