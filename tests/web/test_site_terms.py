"""A real daemon tells of a home's terms, and of the weather that it uses."""

import time

from tests.support.api import Api
from tests.support.build import BATTERY, write_config
from tests.support.live import daemon, until
from tests.support.publisher import publisher
from tests.support.weather import home, open_meteo

CAR = {"id": "car", "energy_kwh": 12, "max_kw": 7, "from": "18:00", "to": "07:00"}
TARIFF = {
    "import_price": 0.3,
    "export_price": 0.05,
    "peak_price_per_kw": 8,
    "peak_periods": [{"from": "16:00", "to": "21:00"}],
    "import_allowance": {"energy_kwh": 6, "price": 0.1},
}


async def test_a_site_has_its_terms_and_windows_and_the_status_names_the_weather(broker, tmp_path):
    api, battery = Api(), BATTERY | {"charge_taper": [{"above_soc": 0.8, "max_charge_kw": 2.5}]}
    sites = [home("a", batteries=[battery], loads=[CAR], inverter_limit_kw=5), home("b", tariff="plain")]
    sites[0]["tariff"], tariffs = "t", {"t": TARIFF, "plain": {"import_price": 0.3, "export_price": 0}}
    keys = {"api": api.keys, "mqtt": {"url": broker.url}, "planning": {"interval": "1h", "horizon": "24h"}}
    with publisher(lambda query: open_meteo(query, time.time())) as sky:
        forecast = {"weather": {"feed": "open-meteo", "url": sky.url}}
        with daemon(write_config(tmp_path, sites=sites, tariffs=tariffs, forecast=forecast, **keys)):
            await until(lambda: api.answers("/api/sites/a"))
            real, plain, status = map(api.read, ("sites/a", "sites/b", "status"))
    terms = {term["name"]: term["text"] for term in real["terms"]}
    assert terms.pop("Load car").startswith("12 kWh at up to 7 kW, from 18:00 to 07:00")
    assert terms == {
        "Month's peak": "0.0 kW so far, at 8 USD per kW; counts from 16:00 to 21:00",
        "Import allowance": "6 kWh at 0.1 USD per kWh, from 00:00 to 24:00; 6.0 kWh left when this interval began",
        "Inverter's output": "up to 5 kW, for PV and batteries together",
        "Battery 1": "charges at up to 2.5 kW above 80%",
    }
    timeline = real["timeline"]
    assert timeline["in_peak_period"] == {"t": [16 <= int(start[11:13]) < 21 for start in timeline["time"]]}
    assert (set(timeline["import_allowance_price"]["t"]), timeline["export_allowance_price"]) == ({0.1}, {})
    assert (plain["terms"], plain["timeline"]["in_peak_period"], status["weather_feed"]) == ([], {}, "open-meteo")
