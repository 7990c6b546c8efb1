"""Publishes spikes and unit events on a ZeroMQ socket. docs/formats.md describes the messages."""

from collections import Counter
from typing import Any

import zmq

from ..storage.messages import body_of, spike_body, topic_of
from .source import Report

QUEUED = 10_000  # for each subscriber; one that falls further behind loses messages, and delays nobody
#: ZeroMQ's flags as plain numbers, since an enum's arithmetic takes longer than a send.
_FIRST = int(zmq.NOBLOCK | zmq.SNDMORE)
_LAST = int(zmq.NOBLOCK)
_EVENTS = int(zmq.EVENTS)
_NEWS = int(zmq.POLLIN)


class Publisher:
    def __init__(self, address: str, report: Report) -> None:
        self.context = zmq.Context()
        self.report = report
        self.socket = self.context.socket(zmq.XPUB)
        self.socket.sndhwm = QUEUED
        self.socket.linger = 500
        self.socket.xpub_nodrop = 1
        self.socket.xpub_verbose = 1  # so that a second subscriber to a topic is heard of too
        self.sent: Counter[bytes] = Counter()
        self.wanted: tuple[bytes, ...] = ()  # the starts of topics that have a subscriber
        self._asked: set[bytes] = set()
        try:
            self.socket.bind(address)
        except zmq.ZMQError as error:
            self.context.destroy(0)
            raise OSError(f"Cannot publish on {address}: {error.strerror}. Choose another with --publish.") from None
        self.address = self.socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def send(self, subject: str, unit_id: int, **fields: Any) -> None:
        topic = topic_of(subject, unit_id)
        self._send(topic, body_of(self.sent[topic], unit_id, fields))

    def send_spike(self, unit_id: int, segment: int, sample_index: int, amplitude: float, age_ms: float) -> None:
        """Call ``listen`` before each batch. A spike that nobody wants is only counted, which is far quicker."""
        topic = topic_of("spike", unit_id)
        if topic.startswith(self.wanted):
            self._send(topic, spike_body(self.sent[topic], unit_id, segment, sample_index, amplitude, age_ms))
        else:
            self.sent[topic] += 1

    def _send(self, topic: bytes, body: bytes) -> None:
        self.sent[topic] += 1
        try:
            self.socket.send(topic, _FIRST)
            self.socket.send(body, _LAST)
        except zmq.Again:  # asked for only to learn of it: the others must still get the message
            self.report("slow subscriber", "A subscriber is too slow, and is losing messages.")
            self.socket.xpub_nodrop = 0
            self.socket.send_multipart((topic, body), _LAST)
            self.socket.xpub_nodrop = 1

    def subscriptions(self) -> set[bytes]:
        """The starts of the topics that have been asked for since the last call."""
        self.listen()
        asked = self._asked
        self._asked = set()
        return asked

    def listen(self) -> None:
        """ZeroMQ tells of each subscription, and of the end of a topic's last one."""
        while self.socket.get(_EVENTS) & _NEWS:  # type: ignore[operator]
            notice = self.socket.recv()
            kind = notice[:1]
            start = notice[1:]
            if kind == b"\1":
                self.wanted = tuple({*self.wanted, start})
                self._asked = self._asked | {start}
            elif kind == b"\0":
                self.wanted = tuple(set(self.wanted) - {start})

    def close(self) -> None:
        self.socket.close()
        self.context.term()
