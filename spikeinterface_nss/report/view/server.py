"""The viewer's process. It answers this computer's browsers, and ends with the run."""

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

from ... import _windows
from ...engine.process.priority import give_way
from .audience import Audience

#: Another site's page can point a name of its own at this computer, and its requests then carry that name.
HOSTS = "127.0.0.1", "localhost"


class Server(socketserver.ThreadingTCPServer):
    daemon_threads = True
    request_queue_size = 64  # each page has three requests under way
    routes: dict[str, tuple[str, Callable[[str], str]]]  # each path's type; and its text, given the query


class Handler(BaseHTTPRequestHandler):
    server: Server
    timeout = 30

    def do_GET(self) -> None:
        host, _, port = self.headers.get("Host", "").lower().partition(":")
        if host not in HOSTS or not (port or "80").isdecimal():
            return self.send_error(HTTPStatus.FORBIDDEN, "This page is served only as 127.0.0.1 or localhost")
        path, _, query = self.path.partition("?")
        route = self.server.routes.get(path)
        if route is None:
            return self.send_error(HTTPStatus.NOT_FOUND)
        kind, answer = route
        try:
            body = answer(query).encode()
        except (OSError, ValueError):  # the folder is not written yet, or its disk has failed, which the run reports
            return self.send_error(HTTPStatus.SERVICE_UNAVAILABLE, "The run's folder cannot be read")
        headers = {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(body))}
        headers |= {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff", "X-Frame-Options": "DENY"}
        self.send_response(HTTPStatus.OK)
        for header in headers.items():
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(body)

    def handle(self) -> None:
        with suppress(OSError):  # the browser has gone
            super().handle()

    def log_message(self, *_: Any) -> None:
        """The terminal is the run's."""


def main(folder: str) -> None:
    server = Server(("127.0.0.1", 0), Handler)
    print(f"http://127.0.0.1:{server.server_address[1]}/", flush=True)
    if hasattr(os, "nice"):
        os.nice(19)
    give_way()
    _windows.lower_priority(_windows.IDLE_PRIORITY)
    from ...storage.serialiser import read_message  # these take a second, for which the run need not wait
    from ..browser import page_of
    from ..packing import as_json
    from .watch import Watch

    watch = Watch(Path(folder))
    audience = Audience()
    markup = page_of(None)

    def pulse(page: str) -> str:
        audience.note(page)
        return as_json(watch.pulse())

    def goodbye(page: str) -> str:
        audience.dismiss(page)
        return as_json(None)

    server.routes = {
        "/": ("text/html", lambda _: markup),
        "/pulse": ("application/json", pulse),
        "/raster": ("application/json", lambda _: as_json(watch.raster())),
        "/contents": ("application/json", lambda _: watch.contents()),
        "/goodbye": ("application/json", goodbye),
    }
    Thread(target=server.serve_forever, daemon=True).start()
    with suppress(EOFError):
        while not watch.is_over:
            _, news = read_message(sys.stdin.buffer)
            watch.hear(**news)
        audience.wait_until_served()
    os._exit(0)
