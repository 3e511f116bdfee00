"""An HTTP client that does not hold up the event loop to start."""

import asyncio
from collections.abc import Mapping
from functools import cache

import httpx

_certificates = cache(httpx.create_ssl_context)


async def http_client(headers: Mapping[str, str]) -> httpx.AsyncClient:
    """It has no timeout of its own, and follows no redirect."""
    verify = await asyncio.to_thread(_certificates)
    return httpx.AsyncClient(timeout=None, headers={"User-Agent": "vpp", **headers}, verify=verify)
