"""Stands in for InfluxDB 2, 3 and Cloud, which have no package to install, and for proxies in front of InfluxDB."""

import gzip
import json
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

STORED = (204, "")


class Write(NamedTuple):
    path: str
    headers: dict
    sent: bytes  # as it was on the wire

    @property
    def compressed(self):
        return self.headers.get("Content-Encoding") == "gzip"

    @property
    def lines(self):
        return (gzip.decompress(self.sent) if self.compressed else self.sent).splitlines(keepends=True)


class StandIn(ThreadingHTTPServer):
    """`answer` takes a write, and returns a status, a body and perhaps headers, or None to cut the connection."""

    def __init__(self, answer):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.answer = answer
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.writes = []
        self.stored = []  # the lines of each write that got a 204, and whatever `answer` adds


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        write = Write(self.path, dict(self.headers), self.rfile.read(int(self.headers["Content-Length"])))
        self.server.writes.append(write)
        if (answer := self.server.answer(write)) is None:
            return
        status, body, *headers = answer
        if status == 204:
            self.server.stored += write.lines
        body = (body if isinstance(body, str) else json.dumps(body)).encode()
        with suppress(OSError):
            self.send_response(status)
            for header in (*headers, ("Content-Length", len(body))):
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(body)

    def log_message(self, *_):
        pass


@contextmanager
def stand_in(answer=lambda _write: STORED, tls=None):
    with StandIn(answer) as server:
        if tls is not None:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
            server.url = server.url.replace("http", "https")
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
