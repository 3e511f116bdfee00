"""Builds what the daemon connects to: the broker, InfluxDB and the Modbus devices."""

import ssl
from collections import defaultdict
from urllib.parse import SplitResult, unquote, urlsplit

from pydantic import SecretStr

from vpp.config.fleet import ConfiguredFleet
from vpp.config.rows import Rows
from vpp.config.schema.root import InfluxSpec, MqttSpec
from vpp.config.schema.sites import DriverSpec
from vpp.storage.target import InfluxTarget
from vpp_drivers.config.document import Document
from vpp_drivers.config.text import as_utf8, read_bytes
from vpp_drivers.errors import InputError
from vpp_drivers.modbus.link import Address
from vpp_drivers.modbus.site import USUAL_METER_UNIT, BatterySetup, SiteSetup
from vpp_drivers.mqtt.connection import Broker
from vpp_drivers.mqtt.protocol import Topics


def broker(spec: MqttSpec, document: Document) -> Broker:
    url = _url(spec.url, ("mqtt", "mqtts"), "mqtt://127.0.0.1:1883", document.place("mqtt", "url"))
    files = {
        key: document.file(name, "mqtt", key)
        for key in ("ca_file", "cert_file", "key_file")
        if (name := getattr(spec, key))
    }
    tls = None
    if url.scheme == "mqtts":
        try:
            tls = ssl.create_default_context(cafile=files.get("ca_file"))
            if files.keys() & {"cert_file", "key_file"}:
                tls.load_cert_chain(files.get("cert_file") or files["key_file"], files.get("key_file"), password="")
        except OSError as error:
            mend = "Give PEM files: a certificate with the key that belongs to it, with no passphrase."
            raise InputError(document.place("mqtt"), f"the certificates cannot be used ({error})", mend) from None
    elif files:
        raise InputError(document.place("mqtt", next(iter(files))), "mqtt:// is not encrypted", "Use an mqtts:// URL.")
    user, password = _login(spec, url, document, "mqtt")
    return Broker(url.hostname or "", url.port or (8883 if tls else 1883), user, password, tls)


def topics(spec: MqttSpec, document: Document) -> Topics:
    prefix = spec.prefix.rstrip("/")
    if not prefix or not prefix.isprintable() or set(prefix) & set("+#") or prefix.startswith("$"):
        mend = "Use a topic such as vpp or acme/vpp, without + or #."
        raise InputError(document.place("mqtt", "prefix"), f"{spec.prefix!r} cannot start a topic", mend)
    return Topics(prefix)


def influx_target(spec: InfluxSpec, document: Document) -> InfluxTarget:
    url = _url(spec.url, ("http", "https"), "http://127.0.0.1:8086", document.place("influxdb", "url"))
    user, password = _login(spec, url, document, "influxdb")
    token = _secret(spec.token, spec.token_file, document, "influxdb", "token")
    if token is not None and not (token.isascii() and token.isprintable()):
        raise InputError(document.place("influxdb", "token"), "it holds characters that no token has", "Copy it again.")
    address = url._replace(netloc=url.netloc.rpartition("@")[2]).geturl().rstrip("/")
    return InfluxTarget(address, spec.database, spec.bucket, spec.org, user, password, token)


def modbus_sites(rows: Rows, configured: ConfiguredFleet) -> tuple[SiteSetup, ...]:
    fleet, batteries = configured.fleet, configured.fleet.batteries
    battery_of = {int(row): battery for battery, row in enumerate(configured.row)} if rows.modbus else {}
    owner: dict[Address, str] = {}
    by_site: dict[int, list[tuple[int, BatterySetup]]] = defaultdict(list)
    for row, driver in rows.modbus.items():
        battery = battery_of[row]
        site = int(batteries.site[battery])
        if driver.host is None or driver.profile is None:
            mend = "Give the inverter's host, and its profile: sunspec-124 or sunspec-704."
            raise InputError(rows.place(row, "driver"), f"the {'profile' if driver.host else 'host'} is missing", mend)
        address = Address(driver.host, driver.port or 502, 1 if driver.unit is None else driver.unit)
        if address in owner:
            mend = "Give each battery its own host, port or unit; in a list of sites, under the battery's `device`."
            raise InputError(rows.place(row, "driver"), f"{address} is already a battery of {owner[address]}", mend)
        owner[address] = fleet.sites.id[site]
        ratings = (batteries.capacity_kwh, batteries.max_charge_kw, batteries.max_discharge_kw)
        by_site[site].append((row, BatterySetup(address, driver.profile, *(float(r[battery]) for r in ratings))))

    setups = []
    for site, members in by_site.items():
        row, own = members[0][0], fleet.batteries_of(site)
        if len(members) != own.stop - own.start:
            problem = f"only some batteries of {fleet.sites.id[site]} have a Modbus driver"
            raise InputError(rows.place(row, "driver"), problem, "Give each of the site's rows its driver and address.")
        if fleet.sites.pv_curtailable[site]:
            problem = "the SunSpec profiles cannot curtail PV"
            raise InputError(rows.place(row, "pv_curtailable"), problem, "Set it to false for this site.")
        setups.append(_site(fleet.sites.id[site], tuple(setup for _, setup in members), rows.modbus[row]))
    return tuple(setups)


def _site(site_id: str, batteries: tuple[BatterySetup, ...], driver: DriverSpec) -> SiteSetup:
    meter, inverter, address = driver.meter, batteries[0].address, None
    if meter is not None and meter.model_fields_set - {"positive"}:
        elsewhere = meter.host not in (None, inverter.host)
        usual = Address(meter.host or "") if elsewhere else Address(inverter.host, inverter.port, USUAL_METER_UNIT)
        address = Address(usual.host, meter.port or usual.port, usual.unit if meter.unit is None else meter.unit)
    return SiteSetup(site_id, batteries, address, meter.positive if meter else None, driver.allow_no_watchdog)


def _url(text: str, schemes: tuple[str, ...], example: str, place: str) -> SplitResult:
    """The URL may hold a password, so no message repeats it."""
    try:
        url = urlsplit(text)
        if url.scheme in schemes and url.hostname and url.port != 0:
            return url
    except ValueError:
        pass
    raise InputError(place, f"it is not a URL with {schemes[0]}:// or {schemes[1]}://", f"Write it as {example}.")


def _login(
    spec: MqttSpec | InfluxSpec, url: SplitResult, document: Document, key: str
) -> tuple[str | None, str | None]:
    user = spec.user or unquote(url.username or "") or None
    password = (
        _secret(spec.password, spec.password_file, document, key, "password") or unquote(url.password or "") or None
    )
    if password is not None and user is None:
        raise InputError(document.place(key, "user"), "there is a password but no user", "Add the user.")
    return user, password


def _secret(value: SecretStr | None, file: str | None, document: Document, section: str, key: str) -> str | None:
    if file is None:
        return None if value is None else value.get_secret_value()
    if value is not None:
        raise InputError(document.place(section, key), f"{key}_file is given too", "Keep one of them.")
    path = document.file(file, section, f"{key}_file")
    return as_utf8(read_bytes(path), path).decode().strip()
