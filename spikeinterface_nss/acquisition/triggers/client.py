"""Sends a request to a run's ``--control``. It imports little, so that ``nss trigger`` acts at once."""

import ipaddress
import json
import time
from typing import Any

import zmq

VERSION = 1
#: A client waits this long, which is more than a new target may take.
ANSWER_S = 8.0

Answer = dict[str, Any]


def loopback_address(text: str) -> str:
    """tcp://HOST:PORT, of which all but the port may be left out."""
    place = text.removeprefix("tcp://")
    host, _, port = place.rpartition(":")
    host = "127.0.0.1" if host in ("", "localhost") else host
    if not (port == "*" or (port.isascii() and port.isdecimal() and int(port) < 2**16)):
        raise ValueError(f"{text} is not an address for control. Write it like tcp://127.0.0.1:5561.")
    try:
        is_loopback = ipaddress.IPv4Address(host).is_loopback
    except ValueError:
        is_loopback = False
    if not is_loopback:
        raise ValueError(
            f"Control has no password, so it is only for this computer, and not for {text}. Use tcp://127.0.0.1:{port}."
        )
    return f"tcp://{host}:{port}"


def ask(address: str, request: dict[str, Any]) -> Answer:
    """A run that is stopped would carry the request out when it wakes, so the request says when it expires."""
    address = loopback_address(address)
    context = zmq.Context()
    try:
        socket = context.socket(zmq.REQ)
        socket.immediate = 1
        socket.connect(address)
        if not socket.poll(round(1e3 * ANSWER_S / 4), zmq.POLLOUT):
            raise OSError(f"Nothing answers at {address}. Was `nss live` started with --control {address}?")
        socket.send_json({"version": VERSION, "expires": time.time() + ANSWER_S / 2, **request})
        if not socket.poll(round(1e3 * ANSWER_S)):
            raise OSError(f"The run at {address} did not answer within {ANSWER_S:g} s.")
        return _answer_in(socket.recv(), address)
    except zmq.ZMQError as error:
        raise OSError(f"Cannot reach {address}: {error.strerror}.") from None
    finally:
        context.destroy(0)


def _answer_in(body: bytes, address: str) -> Answer:
    try:
        answer = json.loads(body)
    except ValueError:
        answer = None
    if not isinstance(answer, dict) or "triggers" not in answer:
        raise ValueError(f"What answers at {address} is not `nss live --control`.")
    return answer
