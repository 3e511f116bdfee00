"""A local HTTP server that stands in for a publisher of prices."""

import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit


@contextmanager
def publisher(answer):
    """`answer` takes the query and gives a body, or (status, body, headers). The server has `url` and `requests`."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            url = urlsplit(self.path)
            self.reply(url.path, dict(parse_qsl(url.query)))

        def do_POST(self):
            self.reply(self.path, self.rfile.read(int(self.headers["Content-Length"])))

        def reply(self, path, request):
            server.requests.append((path, request, self.headers))
            status, body, headers = given if isinstance(given := answer(request), tuple) else (200, given, {})
            with suppress(OSError):
                self.send_response(status)
                for name, value in {"Content-Length": len(body.encode()), **headers}.items():
                    self.send_header(name, str(value))
                self.end_headers()
                self.wfile.write(body.encode())

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.url = [], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
