"""Draws the terms of real homes for a fleet, and the weather that puts them to the test."""

READ_PV = (None, "sunspec-124", "sungrow")


def add_terms(dice, config):
    """Changes the configuration of half of the histories, and returns the steps to add to them."""
    if dice.random() < 0.5:
        return []
    opens, closes = ("16:05", "16:25") if config["timezone"] == "UTC" else ("23:55", "00:15")
    window, tariff = {"from": opens, "to": closes}, config["tariffs"]["home"]
    if dice.random() < 0.25:
        tariff["import_allowance"] = window | {"energy_kwh": dice.choice([0.2, 5]), "price": 0.1}
    if dice.random() < 0.25:
        tariff["export_allowance"] = window | {"energy_kwh": dice.choice([0.2, 5]), "price": 0.18}
    if "peak_price_per_kw" in tariff and dice.random() < 0.6:
        tariff["peak_periods"] = [window]
    steps = []
    for site in config["sites"]:
        for battery in site["batteries"]:
            _of_battery(dice, battery)
        if "driver" not in site and dice.random() < 0.3:
            car = {"id": "car", "energy_kwh": dice.choice([0.5, 1.2]), "max_kw": 4, "min_kw": dice.choice([0, 1.4])}
            site["loads"] = [car | window | {"may_use_battery": dice.random() < 0.3}]
        if site.get("driver", {}).get("profile") in READ_PV and _of_inverter(dice, site):
            steps.append({"at": f"{dice.randrange(20, 1200)}s", "for": "400s", "site": site["id"], "pv_kw": 7})
    return steps


def add_washers(dice, config):
    """Gives some of the homes that have a car an unbroken load too, in the same window."""
    for site in (site for site in config["sites"] if "loads" in site and dice.random() < 0.4):
        window = {key: site["loads"][0][key] for key in ("from", "to")}
        site["loads"].append({"id": "washer", "energy_kwh": 0.2, "max_kw": 2, "unbroken": True} | window)


def add_weather(dice, config):
    """Gives a fifth of the histories a weather feed, whose forecast owes nothing to what the roofs then give."""
    if dice.random() > 0.2:
        return []
    config["forecast"] = {"weather": {"feed": "open-meteo", "every": "15min"}}
    for site in dice.sample(config["sites"], 2):
        site |= {"latitude": 39.7, "longitude": -105, "arrays": [{"kwp": 5, "tilt": 30, "azimuth": 180}]}
    outage = {"at": f"{dice.choice([0, 600])}s", "for": f"{dice.choice([100, 700])}s", "weather": "down"}
    return [{"at": "0s", "weather": dice.choice([0.1, 1])}, *[outage] * (dice.random() < 0.5)]


def _of_battery(dice, battery):
    terms = {
        "charge_taper": [{"above_soc": dice.choice([0.52, 0.8]), "max_charge_kw": 1.5}],
        "standby_kw": 0.05,
        "running_loss_kw": 0.08,
    }
    battery |= {key: value for key, value in terms.items() if dice.random() < 0.25}


def _of_inverter(dice, site):
    """Returns whether the site has gained a term that the sun bears on."""
    before = dict(site)
    if dice.random() < 0.3:
        site |= {"inverter_limit_kw": dice.choice([3, 5]), "inverter_pv_share": dice.choice([1, 1, 0.6])}
    if dice.random() < 0.25:
        site["inverter_input_limit_kw"] = 2
    if dice.random() < 0.25:
        site |= {"curtails_at_export_limit": True, "export_limit_kw": site.get("export_limit_kw", dice.choice([0, 2]))}
    if dice.random() < 0.25 and site.get("may_export_from_battery", True):
        site["export_only_solar"] = True
    return site != before
