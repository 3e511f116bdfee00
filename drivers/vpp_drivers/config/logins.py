"""Reads the address of a server, and the secrets that log in to it."""

from urllib.parse import SplitResult, unquote, urlsplit

from pydantic import SecretStr

from vpp_drivers.config.document import Document, Key
from vpp_drivers.config.section import Section
from vpp_drivers.config.text import as_utf8, read_bytes
from vpp_drivers.config.variables import require_variables
from vpp_drivers.errors import InputError


class LoginSpec(Section):
    url: str
    user: str | None = None
    password: SecretStr | None = None
    password_file: str | None = None


def checked_url(text: str, schemes: tuple[str, ...], example: str, place: str) -> SplitResult:
    """The URL may hold a password, so no message repeats it."""
    try:
        url = urlsplit(text)
        if url.scheme in schemes and url.hostname and url.port != 0:
            return url
    except ValueError:
        pass
    starts = " or ".join(f"{scheme}://" for scheme in schemes)
    raise InputError(place, f"it is not a URL with {starts}, a host and a valid port", f"Write it as {example}.")


def login(spec: LoginSpec, url: SplitResult, document: Document, key: Key) -> tuple[str | None, str | None]:
    user = spec.user or unquote(url.username or "") or None
    password = secret(spec.password, spec.password_file, document, (*key, "password"))
    password = password or unquote(url.password or "") or None
    if password is not None and user is None:
        raise InputError(document.place(*key, "user"), "there is a password but no user", "Add the user.")
    return user, password


def secret(value: SecretStr | None, file: str | None, document: Document, key: Key) -> str | None:
    """The value of a key, or the content of the file that its twin `KEY_file` names."""
    require_variables(document, *key)
    require_variables(document, *key[:-1], f"{key[-1]}_file")
    if file is None:
        return None if value is None else value.get_secret_value()
    if value is not None:
        raise InputError(document.place(*key), f"{key[-1]}_file is given too", "Keep one of them.")
    path = document.file(file, *key[:-1], f"{key[-1]}_file")
    return as_utf8(read_bytes(path), path).decode().strip()
