import pytest

from tests.whole_service.history import as_yaml
from vpp.scenarios.process import ServiceProcess
from vpp.scenarios.runner import run_scenario

START = "2030-06-03T16:00:00Z"
BATTERY = {"capacity_kwh": 10, "max_charge_kw": 5, "max_discharge_kw": 5, "min_soc": 0.1}
STILL = {"at": "0s", "soc": 0.8, "load_kw": 1, "pv_kw": 0}


class Files:
    """Writes a fleet of one home on MQTT and one on Modbus, and scripts for it."""

    def __init__(self, folder):
        self.folder = folder
        self.config = self.configure()

    @staticmethod
    def site(name, **keys):
        return {"id": name, "tariff": "flat", "feeder": "street", "batteries": [BATTERY], **keys}

    @staticmethod
    def modbus(profile="sunspec-704", host="device.example", **keys):
        return {"type": "modbus", "profile": profile, "host": host, **keys}

    def configure(self, name="vpp.yaml", **keys):
        config = {
            "version": 1,
            "timezone": "UTC",
            "currency": "EUR",
            "planning": {"interval": "5min", "horizon": "30min"},
            "mqtt": {"url": "mqtt://broker.example"},
            "aging": {"flat": [{"cost_per_kwh": 0.02}]},
            "tariffs": {"flat": {"import_price": 0.3, "export_price": 0.05}},
            "feeders": {"street": {"import_limit_kw": 50}},
            "sites": [self.site("home-1"), self.site("home-2", driver=self.modbus())],
        }
        (self.folder / name).write_text(as_yaml({k: v for k, v in (config | keys).items() if v is not None}))
        return self.folder / name

    def selling(self, market, terms=(), **keys):
        price = {"price" if market == "reserve" else "capacity_price": 400}
        usual = {"block": "5min", "gate_closure": "1min", "backing": "5min", "max_offer_kw": 4}
        return self.configure(markets={market: price | usual | dict(terms)}, **keys)

    def script(self, steps=(), expect=(), duration="2min", still=True):
        script = {"start": START, "duration": duration, "steps": [*[STILL] * still, *steps], "expect": list(expect)}
        (self.folder / "script.yaml").write_text(as_yaml(script))
        return self.folder / "script.yaml"

    def run(self, steps=(), expect=(), duration="2min", in_memory=True, still=True):
        return run_scenario(self.config, self.script(steps, expect, duration, still), in_memory)

    def watch(self, steps, duration, look=lambda service: None, expect=(), still=True):
        """Returns what `look` sees of the running service at each sample, by the second."""
        seen = {}

        def sample(player):
            if (service := player.service.dispatcher) is not None:
                seen[player.offset_s] = look(service)

        result = run_scenario(
            self.config, self.script(steps, expect, duration, still), in_memory=True, on_sample=sample
        )
        assert result.passed, result
        return seen

    def holds(self, steps, expect, duration="2min", **options):
        result = self.run(steps, expect, duration, **options)
        assert result.verdicts
        assert result.passed, result
        return result


@pytest.fixture
def files(tmp_path):
    return Files(tmp_path)


@pytest.fixture
def replies(monkeypatch):
    """The API's replies to a script's posts, in order."""
    heard, post = [], ServiceProcess.post

    async def listening(self, route, body):
        heard.append(await post(self, route, body))
        return heard[-1]

    monkeypatch.setattr(ServiceProcess, "post", listening)
    return heard
