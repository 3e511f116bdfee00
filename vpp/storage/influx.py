"""Writes line protocol to InfluxDB 1.x, 2 or 3."""

from collections.abc import Mapping

import influxdb_client
from influxdb_client.rest import ApiException
from urllib3.exceptions import HTTPError

from vpp.storage.target import InfluxTarget

_TIMEOUT_MS = 3000


class UnavailableError(Exception):
    """Nothing is known to have been stored. Sending the same points again is safe."""

    def __init__(self, reason: str, retry_after_s: float = 0.0) -> None:
        super().__init__(reason)
        self.retry_after_s = retry_after_s


class RejectedError(Exception):
    """The server stored what it could and refused the rest. Sending again would not help."""


class InfluxWriter:
    def __init__(self, target: InfluxTarget) -> None:
        self._target = target
        basic = target.token is None and target.user is not None
        token = f"{target.user}:{target.password or ''}" if basic else target.token
        self._client = influxdb_client.InfluxDBClient(
            target.url, token=token, org=target.org, timeout=_TIMEOUT_MS, auth_basic=basic
        )

    def write(self, lines: bytes) -> None:
        try:
            self._write(lines)
        except ApiException as error:
            text = error.body.decode(errors="replace") if isinstance(error.body, bytes) else str(error.body or "")
            reason = f"it answered {error.status}: {' '.join(text.split()):.300}"
            if error.status in (400, 413, 422):
                raise RejectedError(reason) from None
            wait = (error.headers or {}).get("Retry-After", "")
            raise UnavailableError(reason, float(wait) if wait.isdecimal() else 0.0) from None
        except (HTTPError, OSError) as error:
            raise UnavailableError(f"it cannot be reached ({type(error).__name__})") from None

    def close(self) -> None:
        self._client.close()

    def _write(self, body: bytes) -> None:
        target = self._target
        if target.database is None:
            self._post("/api/v2/write", {"bucket": target.bucket, "org": target.org, "precision": "ms"}, body)
            return
        query = {"db": target.database, "precision": "ms"}
        try:
            self._post("/write", query, body)
        except ApiException as error:
            if error.status != 404 or "database not found" not in str(error.body):
                raise
            name = target.database.replace("\\", "\\\\").replace('"', '\\"')
            self._post("/query", {"q": f'CREATE DATABASE "{name}"'}, None)
            self._post("/write", query, body)

    def _post(self, path: str, query: Mapping[str, str | None], body: bytes | None) -> None:
        """The client's `write_api` knows only the path of version 2, so this goes one level below it."""
        response = self._client.api_client.call_api(
            path,
            "POST",
            query_params=[(key, value) for key, value in query.items() if value is not None],
            header_params={} if body is None else {"Content-Type": "text/plain; charset=utf-8"},
            body=body,
            _preload_content=False,
            _return_http_data_only=True,
        )
        response.drain_conn()
