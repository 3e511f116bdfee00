"""The keys of an MQTT broker, and the connection that they describe."""

import re
import ssl
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator

from vpp_drivers.config.document import Document, Key
from vpp_drivers.config.logins import LoginSpec, checked_url, login
from vpp_drivers.config.quantities import up_to
from vpp_drivers.config.scalars import mistake
from vpp_drivers.errors import InputError
from vpp_drivers.mqtt.broker import Broker, MqttVersion
from vpp_drivers.mqtt.protocol import Topics
from vpp_drivers.ranges import ValueRange

_TLS_FILES = ("ca_file", "cert_file", "key_file")
_FILES = (*_TLS_FILES, "password_file")


def _portable_id(start: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_.:@-]{1,100}", start):
        raise mistake(f"{start!r:.40} cannot start a client id", "Use up to 100 letters, digits and _ . : @ -")
    return start


class BrokerSpec(LoginSpec):
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    client_id: Annotated[str, AfterValidator(_portable_id)] = Broker.client_id
    version: MqttVersion = Broker.mqtt_version
    max_publish_rate: Annotated[float, up_to(ValueRange(2, 1e6))] | None = None


class MqttSpec(BrokerSpec):
    prefix: str = "vpp"


def read_broker(spec: BrokerSpec, document: Document, key: Key = ("mqtt",)) -> Broker:
    """Each new connection to it uses what the files of its certificates and its password then hold."""
    broker = _read(spec, document, key)
    files = [document.file(name, *key, kind) for kind in _FILES if (name := getattr(spec, kind))]
    return replace(broker, renewed=_Renewal(broker, files, partial(_read, spec, document, key))) if files else broker


class _Renewal:
    """Reads a broker's files again when one has changed. While they are unusable, as midway, the last ones stay."""

    def __init__(self, broker: Broker, files: list[Path], read: Callable[[], Broker]) -> None:
        self._broker = broker
        self._files = files
        self._read = read
        self._contents = self._present_contents()

    def __call__(self) -> Broker:
        with suppress(OSError, InputError):
            if (contents := self._present_contents()) != self._contents:
                self._broker = self._read()
                self._contents = contents
        return self._broker

    def _present_contents(self) -> int:
        return hash(tuple(file.read_bytes() for file in self._files))


def _read(spec: BrokerSpec, document: Document, key: Key) -> Broker:
    url = checked_url(spec.url, ("mqtt", "mqtts"), "mqtt://127.0.0.1:1883", document.place(*key, "url"))
    files = {kind: document.file(name, *key, kind) for kind in _TLS_FILES if (name := getattr(spec, kind))}
    tls = None
    if url.scheme == "mqtts":
        try:
            tls = ssl.create_default_context(cafile=files.get("ca_file"))
            if files.keys() & {"cert_file", "key_file"}:
                tls.load_cert_chain(files.get("cert_file") or files["key_file"], files.get("key_file"), password="")
        except OSError as error:
            mend = "Give PEM files: a certificate with the key that belongs to it, with no passphrase."
            raise InputError(document.place(*key), f"the certificates cannot be used ({error})", mend) from None
    elif files:
        raise InputError(document.place(*key, next(iter(files))), "mqtt:// is not encrypted", "Use an mqtts:// URL.")
    user, password = login(spec, url, document, key)
    tls_files = None if tls is None else tuple(map(str, files.values()))
    host, port = url.hostname or "", url.port or (8883 if tls else 1883)
    return Broker(host, port, user, password, tls, tls_files, spec.client_id, spec.max_publish_rate, spec.version)


def read_topics(spec: MqttSpec, document: Document) -> Topics:
    prefix = spec.prefix.rstrip("/")
    if not prefix or not prefix.isprintable() or set(prefix) & set("+#") or prefix.startswith("$"):
        mend = "Use a topic such as vpp or acme/vpp, without + or #."
        raise InputError(document.place("mqtt", "prefix"), f"{spec.prefix!r} cannot start a topic", mend)
    return Topics(prefix)
