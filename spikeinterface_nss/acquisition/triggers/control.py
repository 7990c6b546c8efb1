"""``--control``: lets another program on this computer change the triggers. docs/formats.md describes the messages."""

import json
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import zmq

from .client import VERSION, Answer, loopback_address
from .router import TriggerRouter
from .targets import parse_trigger

COMMANDS = "status", "arm", "disarm", "add", "remove"
MAX_BYTES = 4096
#: The thread notices within this time that it is to stop, or that a target has answered.
POLL_MS = 50


class ControlServer:
    def __init__(self, address: str, router: TriggerRouter, qualities: Callable[[], Mapping[int, str]]) -> None:
        """``qualities`` gives the present units."""
        self.router = router
        self.qualities = qualities
        address = loopback_address(address)
        self.context = zmq.Context()
        self.socket = self.context.socket(zmq.ROUTER)
        self.socket.linger = 0
        self.socket.maxmsgsize = 16 * MAX_BYTES
        self.socket.zap_domain = b"nss"  # which refuses ZeroMQ's oldest protocol: a web page's request can pass for it
        try:
            self.socket.bind(address)
        except zmq.ZMQError as error:
            self.context.destroy(0)
            raise OSError(f"Cannot listen on {address}: {error.strerror}. Choose another with --control.") from None
        self.address = self.socket.getsockopt_string(zmq.LAST_ENDPOINT)
        self.adder = ThreadPoolExecutor(1, "nss-control-add")  # so that a slow target never holds up a `disarm`
        self.stopped = threading.Event()
        self.thread = threading.Thread(target=self._serve, name="nss-control", daemon=True)
        self.thread.start()

    def close(self) -> None:
        self.stopped.set()
        self.thread.join()
        self.adder.shutdown(cancel_futures=True)
        self.context.destroy(0)

    def _serve(self) -> None:
        waiting: list[tuple[list[bytes], Future[Answer]]] = []
        while not self.stopped.is_set():
            if self.socket.poll(POLL_MS):
                *envelope, body = self.socket.recv_multipart()
                waiting.append((envelope, self._begin(body)))
            for item in [item for item in waiting if item[1].done()]:
                waiting.remove(item)
                self.socket.send_multipart([*item[0], json.dumps(item[1].result()).encode()])

    def _begin(self, body: bytes) -> Future[Answer]:
        future = Future[Answer]()
        try:
            request = _parsed(body)
        except ValueError as error:
            future.set_result(self._answer(False, str(error)))
            return future
        if request["command"] == "add":
            return self.adder.submit(self._handle, request)
        future.set_result(self._handle(request))
        return future

    def _handle(self, request: dict[str, Any]) -> Answer:
        try:
            if request["command"] in ("arm", "add") and time.time() > request.get("expires", float("inf")):
                raise ValueError("The request came too late, and was not carried out.")
            message = self._carry_out(request["command"], request.get("unit"), request.get("target"))
        except Exception as error:  # whatever it is, the next `disarm` must still be heard
            return self._answer(False, str(error))
        if message:
            self.router.report(message, message)
        return self._answer(True, message)

    def _carry_out(self, command: str, unit: int | None, target: str | None) -> str:
        router = self.router
        units = None if unit is None else [unit]
        whose = "every trigger" if unit is None else f"the trigger of unit {unit}"
        if command == "status":
            return ""
        if command == "arm":
            overruled = "".join(f" Warning: the sorter had disarmed it. {reason}" for reason in router.arm(units))
            return f"The user armed {whose}.{overruled}"
        if command == "disarm":
            router.disarm(units)
            return f"The user disarmed {whose}."
        if unit is None:
            raise ValueError(f"The command {command} needs a unit.")
        if command == "remove":
            router.remove(unit)
            return f"The user removed {whose}."
        router.add(*parse_trigger(f"{unit}={target or ''}", router.report), self.qualities())
        return f"The user added {whose} to {target}."

    def _answer(self, is_ok: bool, message: str) -> Answer:
        triggers = [trigger._asdict() for trigger in self.router.states()]
        return {
            "version": VERSION,
            "ok": is_ok,
            "message": message,
            "triggers": triggers,
            "counts": self.router.counts(),
        }


def _parsed(body: bytes) -> dict[str, Any]:
    try:
        request = json.loads(body) if len(body) <= MAX_BYTES else None
    except (ValueError, RecursionError):
        request = None
    if not isinstance(request, dict) or request.get("command") not in COMMANDS:
        raise ValueError(
            f'A request is a JSON object such as {{"command": "arm"}}, with one of: {", ".join(COMMANDS)}.'
        )
    kinds: dict[str, list[type]] = {
        "command": [str],
        "unit": [int],
        "target": [str],
        "expires": [int, float],
        "version": [int],
    }
    for name, value in request.items():
        if name not in kinds:  # a misspelt "unit" must not arm every trigger
            raise ValueError(f"A request has no field {name!r}. It may have: {', '.join(kinds)}.")
        if type(value) not in kinds[name]:
            raise ValueError(f"The field {name!r} must be of type {kinds[name][-1].__name__}, and not {value!r}.")
    if request.get("version", VERSION) != VERSION:
        raise ValueError(f"This run knows version {VERSION} of the requests, and not {request['version']}.")
    return request
