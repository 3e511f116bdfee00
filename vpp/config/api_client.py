"""Finds how a command reaches the API of the service that a configuration describes."""

from dataclasses import dataclass, field
from pathlib import Path

from pydantic import SecretStr

from vpp.config.api import ApiSpec, api_url, listening_address
from vpp_drivers.config.document import Document, read_document
from vpp_drivers.config.logins import secret
from vpp_drivers.config.section import validate
from vpp_drivers.config.variables import require_variables
from vpp_drivers.errors import InputError


@dataclass(frozen=True)
class ApiAccess:
    url: str
    token: str | None = field(repr=False)
    certificate: Path | None = None  # which is trusted
    no_token: InputError | None = None  # why there is none, to be raised if the service wants one


def api_access(path: Path, spare_token: str | None) -> ApiAccess:
    """Needs the address, the certificate without its key, and any one token. Raises `InputError`.

    Only the `api` section is read, since a large fleet takes a while to load.
    """
    document = read_document(path, allow_unset=True)
    if document.values.get("api") is None:
        mend = 'Add api: {listen: "127.0.0.1:8080"}, and restart.'
        raise InputError(document.place("api"), "the key is missing", mend)
    spec = validate(ApiSpec, document.values["api"], lambda *key: document.place("api", *key))
    require_variables(document, "api", "listen")
    certificate = None
    if name := spec.cert_file or spec.key_file:
        key = "api", "cert_file" if spec.cert_file else "key_file"
        require_variables(document, *key)
        certificate = document.file(name, *key)
    token, no_token = _first_token(spec, document)
    url = api_url(*listening_address(spec, document), secure=certificate is not None)
    return ApiAccess(url, token or spare_token, certificate, None if spare_token else no_token)


def _first_token(spec: ApiSpec, document: Document) -> tuple[str | None, InputError | None]:
    """Returns the token that can do least, of those that can be had, or else why the first cannot."""
    given: list[tuple[tuple[str, ...], SecretStr | None, str | None]] = [
        (("api", "read_token"), spec.read_token, spec.read_token_file),
        (("api", "token"), spec.token, spec.token_file),
        *((("api", "operators", name), token, None) for name, token in spec.operators.items()),
    ]
    errors = []
    for key, value, file in given:
        try:
            if token := secret(value, file, document, key):
                return token, None
        except InputError as error:
            errors.append(error)
    return None, next(iter(errors), None)
