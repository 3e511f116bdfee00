"""Gives a gateway a client id that outlives a restart, so that the broker ends its old session when it is back."""

import hashlib
import secrets
from contextlib import suppress

from vpp_drivers.gateway.settings import GatewaySettings


def lasting_name(settings: GatewaySettings) -> str:
    """Returns the end of the client id. No other site can guess it, and a copy of the disk for another site differs."""
    path, seed = settings.state_dir / "client-id-seed", b""
    with suppress(OSError):
        seed = path.read_bytes()
    if not seed:
        seed = secrets.token_hex(16).encode()
        with suppress(OSError):  # it then lasts only until the next start
            path.write_bytes(seed)
    return hashlib.sha256(seed + settings.topics.status(settings.site.id).encode()).hexdigest()[:16]
