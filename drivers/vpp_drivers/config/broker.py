"""The keys of an MQTT broker, and the connection that they describe."""

import ssl

from vpp_drivers.config.document import Document, Key
from vpp_drivers.config.logins import LoginSpec, checked_url, login
from vpp_drivers.errors import InputError
from vpp_drivers.mqtt.connection import Broker
from vpp_drivers.mqtt.protocol import Topics


class BrokerSpec(LoginSpec):
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None


class MqttSpec(BrokerSpec):
    prefix: str = "vpp"


def read_broker(spec: BrokerSpec, document: Document, key: Key = ("mqtt",)) -> Broker:
    url = checked_url(spec.url, ("mqtt", "mqtts"), "mqtt://127.0.0.1:1883", document.place(*key, "url"))
    files = {
        kind: document.file(name, *key, kind)
        for kind in ("ca_file", "cert_file", "key_file")
        if (name := getattr(spec, kind))
    }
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
    return Broker(url.hostname or "", url.port or (8883 if tls else 1883), user, password, tls, tls_files)


def read_topics(spec: MqttSpec, document: Document) -> Topics:
    prefix = spec.prefix.rstrip("/")
    if not prefix or not prefix.isprintable() or set(prefix) & set("+#") or prefix.startswith("$"):
        mend = "Use a topic such as vpp or acme/vpp, without + or #."
        raise InputError(document.place("mqtt", "prefix"), f"{spec.prefix!r} cannot start a topic", mend)
    return Topics(prefix)
