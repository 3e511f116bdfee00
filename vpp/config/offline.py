"""Reads a configuration for a command that does not serve, and so may lack the secrets that it does not use."""

from dataclasses import replace
from hashlib import sha256
from pathlib import Path
from typing import Any

from vpp.config.schema.root import ConfigSpec
from vpp_drivers.config.document import Document, Key, read_document
from vpp_drivers.config.scalars import PathText
from vpp_drivers.config.section import Section, validate
from vpp_drivers.config.text import user_path
from vpp_drivers.config.variables import require_variables, unset_variables

_SERVING = ("influxdb", "api", "alarms")  # the sections that only the running service uses
_LOGIN = ("password", "password_file", "ca_file", "cert_file", "key_file")


class _StateDirSpec(Section):
    state_dir: PathText = ConfigSpec.model_fields["state_dir"].default


def load_state_dir(path: Path) -> Path:
    """It reads that one key, so no mistake or missing secret elsewhere stops a backup."""
    document = read_document(path, allow_unset=True)
    require_variables(document, "state_dir")
    spec = validate(_StateDirSpec, {"state_dir": document.values.get("state_dir")}, document.place)
    return path.parent / user_path(spec.state_dir)


def read_offline(path: Path, keeping_brokers: bool) -> Document:
    """Leaves out InfluxDB, the API, the webhook and the brokers' logins. A feed's key is asked for when it is fetched.

    Raises `InputError` for a variable that is not set anywhere else. What has the wrong shape is left for the schema.
    """
    whole = read_document(path, allow_unset=True)
    values = {name: value for name, value in whole.values.items() if name not in _SERVING}
    if not keeping_brokers:
        if "mqtt" in values:
            values["mqtt"] = _without_login(values["mqtt"], whole, ("mqtt",))
        if isinstance(sites := values.get("sites"), list):
            values["sites"] = [_site_without_login(site, whole, number) for number, site in enumerate(sites)]
    document = replace(whole, values=values, offline=True)
    for key, error in unset_variables(document):
        if key[-1] not in ("token", "token_file") and key[-2:-1] != ("headers",):
            raise error
    return document


def _site_without_login(site: Any, document: Document, number: int) -> Any:
    driver = site.get("driver") if isinstance(site, dict) else None
    if not isinstance(driver, dict) or "broker" not in driver:
        return site
    broker = _without_login(driver["broker"], document, ("sites", number, "driver", "broker"))
    return site | {"driver": driver | {"broker": broker}}


def _without_login(broker: Any, document: Document, key: Key) -> Any:
    """A scenario takes an address as the name of a simulated broker, so an unknown one gets a name of its own."""
    if not isinstance(broker, dict):
        return broker
    unknown = {found[len(key)] for found, _ in unset_variables(document, *key)}
    kept = {name: value for name, value in broker.items() if name not in _LOGIN and name not in unknown}
    if "user" in unknown:
        kept["user"] = "unknown"  # the URL may hold a password, which needs one
    if "url" in unknown:
        kept["url"] = f"mqtt://{sha256(ascii(broker['url']).encode()).hexdigest()[:12]}.invalid"
    return kept
