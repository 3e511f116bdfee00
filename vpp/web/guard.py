"""Decides who is asking, and refuses requests that are too many, too large, or from another web page."""

import hmac
import time
from collections.abc import Callable
from typing import Annotated
from urllib.parse import urlsplit

from fastapi import Depends, HTTPException, Request
from fastapi.responses import JSONResponse
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from vpp.config.api import Api, is_loopback

LARGEST_BODY_BYTES = 65_536
_REQUESTS_A_SECOND, _BURST = 50.0, 300.0
_MOST_CLIENTS = 10_000
_HEADERS = {
    "Content-Security-Policy": "; ".join(
        ("default-src 'self'", "style-src 'self' 'unsafe-inline'", "img-src 'self' data:", "frame-ancestors 'none'")
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
}

Bearer = Annotated[HTTPAuthorizationCredentials | None, Depends(HTTPBearer(auto_error=False))]


async def reader(request: Request, bearer: Bearer) -> None:
    """On loopback, reading is open unless there is a read token."""
    api: Api = request.app.state.dispatcher.settings.api
    if (api.read_token is not None or not api.on_loopback) and _holder(api, bearer) is None:
        raise HTTPException(401, "Give a token, as Authorization: Bearer TOKEN.", {"WWW-Authenticate": "Bearer"})


async def operator(request: Request, bearer: Bearer) -> str:
    """The name of who may act. With no token configured at all, that is anyone on this machine."""
    api: Api = request.app.state.dispatcher.settings.api
    if not api.operators and api.read_token is None:
        return "local"
    if (holder := _holder(api, bearer)) is None:
        raise HTTPException(
            401, "Give an operate token, as Authorization: Bearer TOKEN.", {"WWW-Authenticate": "Bearer"}
        )
    if not holder:
        raise HTTPException(403, "That token only reads.")
    return holder


def _holder(api: Api, bearer: HTTPAuthorizationCredentials | None) -> str | None:
    """An operator's name, or the empty text for the read token."""
    given = b"" if bearer is None else bearer.credentials.encode()
    tokens = api.operators | ({} if api.read_token is None else {"": api.read_token})
    return next(iter([name for name, token in tokens.items() if hmac.compare_digest(given, token.encode())]), None)


class Guard:
    def __init__(self, app: ASGIApp, api: Callable[[], Api]) -> None:
        self._app, self._api = app, api
        self._allowances: dict[
            str, tuple[float, float]
        ] = {}  # by client: when it last asked, and what it then had left

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_guarded(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers.update(_HEADERS)
                headers.setdefault("Cache-Control", "no-store")
            await send(message)

        app = self._app
        if scope["type"] == "http" and (refusal := self._refusal(scope, Headers(scope=scope))):
            app = JSONResponse({"detail": refusal[1]}, refusal[0], {"Retry-After": "1"} if refusal[0] == 429 else None)
        await app(scope, receive, send_guarded)

    def _refusal(self, scope: Scope, headers: Headers) -> tuple[int, str] | None:
        api, host = self._api(), headers.get("host", "")
        if not self._allows(scope["client"][0] if scope["client"] else ""):
            return 429, "Too many requests."
        # A page can have its own name resolve to this machine. With a read token it would learn nothing by that.
        if api.on_loopback and api.read_token is None and not is_loopback(_hostname(host)):
            return 421, "Ask for 127.0.0.1 or localhost, or set api.read_token to serve behind a proxy."
        if scope["method"] in ("GET", "HEAD"):
            return None
        origin, site = headers.get("origin"), headers.get("sec-fetch-site")
        if site not in ("same-origin", "none") and (
            site is not None or (origin is not None and origin.partition("://")[2] != host)
        ):
            return 403, "Another web page may not act here."
        if "transfer-encoding" in headers:
            return 411, "Give a Content-Length."
        if int(headers.get("content-length", 0)) > LARGEST_BODY_BYTES:
            return 413, f"A request may hold {LARGEST_BODY_BYTES} bytes."
        return None

    def _allows(self, client: str) -> bool:
        now = time.monotonic()
        then, left = self._allowances.pop(client, (now, _BURST))
        left = min(left + (now - then) * _REQUESTS_A_SECOND, _BURST)
        self._allowances[client] = now, left - (left >= 1)
        if len(self._allowances) > _MOST_CLIENTS:
            del self._allowances[next(iter(self._allowances))]
        return left >= 1


def _hostname(host: str) -> str:
    try:
        return urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return ""
