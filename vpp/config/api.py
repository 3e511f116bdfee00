"""The keys of the HTTP API, and who may use it."""

import ipaddress
import re
import ssl
from dataclasses import dataclass, field
from pathlib import Path

from pydantic import Field, SecretStr

from vpp_drivers.config.document import Document
from vpp_drivers.config.logins import secret
from vpp_drivers.config.section import Named, Section
from vpp_drivers.errors import InputError

_SHORTEST_TOKEN = 16


class ApiSpec(Section):
    listen: str = "127.0.0.1:8080"
    token: SecretStr | None = None
    token_file: str | None = None
    read_token: SecretStr | None = None
    read_token_file: str | None = None
    operators: Named[SecretStr] = Field(default_factory=dict)
    cert_file: str | None = None
    key_file: str | None = None


@dataclass(frozen=True)
class Api:
    host: str
    port: int
    operators: dict[str, str] = field(default_factory=dict, repr=False)  # each one's token
    read_token: str | None = field(default=None, repr=False)
    tls: tuple[Path, Path] | None = None  # the certificate and its key

    @property
    def on_loopback(self) -> bool:
        return is_loopback(self.host)

    @property
    def url(self) -> str:
        return api_url(self.host, self.port, secure=self.tls is not None)


def api_url(host: str, port: int, secure: bool) -> str:
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"{'https' if secure else 'http'}://{f'[{host}]' if ':' in host else host}:{port}"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def listening_address(spec: ApiSpec, document: Document) -> tuple[str, int]:
    match = re.fullmatch(r"(?:\[([0-9A-Fa-f:]+)\]|([\w.-]+)):(\d{1,5})", spec.listen)
    if match is None or not 0 < int(match[3]) < 65_536:
        raise InputError(
            document.place("api", "listen"), f"{spec.listen!r} is not a host and a port", "Write it as 127.0.0.1:8080."
        )
    return match[1] or match[2], int(match[3])


def read_api(spec: ApiSpec, document: Document) -> Api:
    host, port = listening_address(spec, document)
    tokens = {("operators", name): token.get_secret_value() for name, token in spec.operators.items()}
    for key, value, file in (
        ("token", spec.token, spec.token_file),
        ("read_token", spec.read_token, spec.read_token_file),
    ):
        if (token := secret(value, file, document, ("api", key))) is not None:
            tokens[key, ""] = token
    for count, (key_parts, token) in enumerate(tokens.items()):
        place = document.place("api", *filter(None, key_parts))
        if not re.fullmatch(r"[!-~]+", token) or (len(token) < _SHORTEST_TOKEN and not is_loopback(host)):
            mend = f"Use at least {_SHORTEST_TOKEN} printable characters, as from `openssl rand -hex 24`."
            raise InputError(place, "the token is too short, or holds characters that a header cannot", mend)
        if token in list(tokens.values())[:count]:
            raise InputError(place, "the token is the same as another", "Give each its own.")
    if not tokens and not is_loopback(host):
        mend = "Add token, to operate, or read_token; or listen on 127.0.0.1."
        raise InputError(document.place("api", "listen"), "an address off loopback needs a token", mend)
    read_token = tokens.pop(("read_token", ""), None)
    operators = {name or "operator": token for (_, name), token in tokens.items()}
    return Api(host, port, operators, read_token, _tls(spec, document))


def _tls(spec: ApiSpec, document: Document) -> tuple[Path, Path] | None:
    if (name := spec.cert_file or spec.key_file) is None:
        return None
    files = document.file(name, "api", "cert_file"), document.file(spec.key_file or name, "api", "key_file")
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(*files, password="")
    except OSError as error:
        mend = "Give PEM files: a certificate with the key that belongs to it, with no passphrase."
        raise InputError(document.place("api"), f"the certificate cannot be used ({error})", mend) from None
    return files
