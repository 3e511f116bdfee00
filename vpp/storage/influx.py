"""Writes line protocol to InfluxDB 1.x, 2 or 3, one request at a time."""

import gzip
import ssl
import time
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import influxdb_client
from influxdb_client.rest import ApiException
from urllib3.exceptions import HTTPError, InvalidHeader, ProtocolError, ReadTimeoutError
from urllib3.util import Retry

from vpp.storage.replies import WriteOutcome, WriteReply, read_reply
from vpp.storage.target import InfluxTarget

TIMEOUT_S = 15.0  # InfluxDB allows itself 10 s for a write, after the upload
_UNCOMPRESSED_FOR_S = 600.0
_REFUSALS_TO_DOUBT_GZIP = 3
_MOST_PAGE_BYTES = 1 << 16


class _Answer(NamedTuple):
    status: int
    body: str
    headers: Mapping[str, str]


class InfluxWriter:
    """It follows no redirect, since that would hand the login and the points to an address that nobody configured."""

    def __init__(self, target: InfluxTarget, timeout_s: float = TIMEOUT_S) -> None:
        self.target = target
        self._timeout_s = timeout_s
        self._uncompressed_until = 0.0
        self._refusals = 0  # in a row
        basic = target.token is None and target.user is not None
        self._client = influxdb_client.InfluxDBClient(
            target.url,
            token=f"{target.user}:{target.password or ''}" if basic else target.token,
            org=target.org,
            timeout=round(1000 * timeout_s),
            auth_basic=basic,
            ssl_context=None if target.ca_pem is None else ssl.create_default_context(cadata=target.ca_pem),
        )

    def write(self, lines: Sequence[bytes]) -> WriteReply:
        """Sends the lines compressed, and returns what became of them.

        Behind a proxy that does not pass gzip on, InfluxDB finds every line at fault. So it has the last word on the
        lines only when it has seen them uncompressed.
        """
        try:
            compressed = time.monotonic() >= self._uncompressed_until
            reply = self._write(lines, compressed)
            if compressed and self._doubts_gzip(reply, lines):
                reply = self._write(lines, compressed=False)
                if reply.outcome is WriteOutcome.STORED:
                    self._uncompressed_until = time.monotonic() + _UNCOMPRESSED_FOR_S
        except (ApiException, HTTPError, OSError) as error:
            return self._no_reply(error)
        for secret in filter(None, (self.target.token, self.target.password)):  # a proxy may quote the request
            reply = replace(reply, reason=reply.reason.replace(secret, "(secret)"))
        return reply

    def close(self) -> None:
        self._client.close()

    def _doubts_gzip(self, reply: WriteReply, lines: Sequence[bytes]) -> bool:
        """A proxy may refuse gzip with any status, so a refusal that lasts is put to the test with one plain line."""
        refused = reply.outcome is WriteOutcome.REFUSED and not reply.retry_after_s
        self._refusals = self._refusals + 1 if refused else 0
        if reply.may_be_gzip or reply.blames_all(lines):
            return True
        if self._refusals < _REFUSALS_TO_DOUBT_GZIP:
            return False
        self._refusals = 0
        return self._write(lines[:1], compressed=False).outcome is not WriteOutcome.REFUSED

    def _write(self, lines: Sequence[bytes], compressed: bool) -> WriteReply:
        target = self.target
        body, headers = b"".join(lines), {"Content-Type": "text/plain; charset=utf-8"}
        if compressed:
            body = gzip.compress(body, compresslevel=3)
            headers["Content-Encoding"] = "gzip"

        def post(path: str, **query: str | None) -> WriteReply:
            return self._read(self._post(path, query, headers, body), lines)

        if target.database is None:
            reply = post("/api/v2/write", bucket=target.bucket, org=target.org, precision="ms")
        else:
            reply = post("/write", db=target.database, precision="ms")
            if reply.outcome is WriteOutcome.REFUSED and "database not found" in reply.reason:
                name = target.database.replace("\\", "\\\\").replace('"', '\\"')
                self._post("/query", {"q": f'CREATE DATABASE "{name}"'}, {}, None)
                reply = post("/write", db=target.database, precision="ms")
        if reply.of_version_3 and len(lines) > 1:
            # The older paths of version 3 store nothing if one line is bad, and name only the first.
            database = target.database or target.bucket
            partly = post("/api/v3/write_lp", db=database, precision="millisecond", accept_partial="true")
            if partly.outcome is WriteOutcome.STORED:
                return partly
        return reply

    def _post(
        self, path: str, query: Mapping[str, str | None], headers: Mapping[str, str], body: bytes | None
    ) -> _Answer:
        """The client's `write_api` knows only the path of version 2, so this goes one level below it."""
        try:
            response = self._client.api_client.call_api(
                path,
                "POST",
                query_params=[(key, value) for key, value in query.items() if value is not None],
                header_params=dict(headers),
                body=body,
                _preload_content=False,
                _return_http_data_only=True,
            )
        except ApiException as error:
            if not error.status:  # the client's way to say that TLS failed
                raise
            text = error.body.decode(errors="replace") if isinstance(error.body, bytes) else str(error.body or "")
            return _Answer(error.status, text, error.headers or {})
        with closing(response):
            return _Answer(response.status, response.read(_MOST_PAGE_BYTES).decode(errors="replace"), response.headers)

    def _read(self, answer: _Answer, lines: Sequence[bytes]) -> WriteReply:
        if 300 <= answer.status < 400:
            address = answer.headers.get("Location", "").partition("?")[0]
            return WriteReply(WriteOutcome.REFUSED, f"it redirects to {address!r:.200}, so correct influxdb.url")
        try:
            retry_after_s = Retry().parse_retry_after(answer.headers.get("Retry-After", "0"))
        except (InvalidHeader, ValueError, OverflowError):
            retry_after_s = 0
        return replace(read_reply(answer.status, answer.body, lines), retry_after_s=retry_after_s)

    def _no_reply(self, error: Exception) -> WriteReply:
        if isinstance(error, ApiException):
            cause = " ".join(str(error.reason).split())
            mend = "; if its authority is private, give influxdb.ca_file" * ("CERTIFICATE_VERIFY_FAILED" in cause)
            return WriteReply(WriteOutcome.REFUSED, f"TLS failed ({cause:.300}){mend}")
        if isinstance(error, ReadTimeoutError) or isinstance(error.__context__, TimeoutError):
            return WriteReply(WriteOutcome.UNFINISHED, f"it did not answer within {self._timeout_s:g} s")
        if isinstance(error, ProtocolError):
            return WriteReply(WriteOutcome.UNFINISHED, "the connection was cut before it answered")
        return WriteReply(WriteOutcome.REFUSED, f"it cannot be reached ({type(error).__name__})")
