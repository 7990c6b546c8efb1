"""The viewer's process. It answers this computer's browsers, and ends when the sorter's pipe closes."""

import os
import socketserver
import sys
from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from threading import Thread
from typing import Any

from ...engine.process.priority import give_way

#: Another site's page can point a name of its own at this computer, and its requests then carry that name.
HOSTS = "127.0.0.1", "localhost"


class Server(socketserver.ThreadingTCPServer):
    daemon_threads = True
    routes: dict[str, tuple[str, Callable[[], str]]]  # each path's type and text


class Handler(BaseHTTPRequestHandler):
    server: Server
    timeout = 30

    def do_GET(self) -> None:
        host, _, port = self.headers.get("Host", "").lower().partition(":")
        if host not in HOSTS or not (port or "80").isdecimal():
            return self.send_error(HTTPStatus.FORBIDDEN, "This page is served only as 127.0.0.1 or localhost")
        route = self.server.routes.get(self.path.partition("?")[0])
        if route is None:
            return self.send_error(HTTPStatus.NOT_FOUND)
        body = route[1]().encode()
        headers = {"Content-Type": f"{route[0]}; charset=utf-8", "Content-Length": str(len(body))}
        headers |= {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff", "X-Frame-Options": "DENY"}
        with suppress(OSError):  # the browser has gone
            self.send_response(HTTPStatus.OK)
            for header in headers.items():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(body)

    def log_message(self, *_: Any) -> None:
        """The terminal is the run's."""


def main(folder: str) -> None:
    server = Server(("127.0.0.1", 0), Handler)
    print(f"http://127.0.0.1:{server.server_address[1]}/", flush=True)
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    if hasattr(os, "nice"):
        os.nice(19)
    give_way()
    from ...storage.serialiser import read_message  # these take a second, for which the run need not wait
    from ..browser import page_of
    from ..packing import as_json
    from .watch import Watch

    watch = Watch(Path(folder))
    page = page_of(None)
    server.routes = {
        "/": ("text/html", lambda: page),
        "/pulse": ("application/json", lambda: as_json(watch.pulse())),
        "/contents": ("application/json", watch.contents),
    }
    Thread(target=server.serve_forever, daemon=True).start()
    with suppress(EOFError):
        while True:
            head, body = read_message(sys.stdin.buffer)
            watch.hear(body["signal"], **head)
    os._exit(0)
