"""The two Open Ephys plugins that publish samples over ZeroMQ. docs/live.md describes their messages."""

import json
import struct
import time
import uuid
from collections import deque
from typing import NamedTuple

import numpy as np
import zmq
from flatbuffers import number_types
from flatbuffers.table import Table

from .._kernels import Array
from ..frontend.layout import MAX_CHANNELS
from .backlog import MAX_EDGES, Backlog
from .source import Chunk, Edge, Report
from .ttl import Words

#: The default port of the Falcon Output plugin.
FALCON_PORT = 3335
#: That of the ZMQ Interface plugin.
INTERFACE_PORT = 5556
#: Beyond this many of Falcon's messages, ZeroMQ drops some, which shows as a gap.
QUEUED_BLOCKS = 2000
#: The same for the ZMQ Interface, which sends each channel apart.
QUEUED_CHANNELS = 100_000
LARGEST_MESSAGE = 64 << 20
#: The ZMQ Interface is told this often that its client lives.
HEARTBEAT_S = 2.0
#: Its number for that type of event.
TTL_EVENT = 3
#: The fields that hold n_channels, n_samples, sample_num and sample_rate, by the count of fields in each release.
FALCON_FIELDS = {9: (3, 4, 5, 8), 8: (2, 3, 4, 7), 7: (2, 3, 4, 6), 6: (1, 2, 3, 5)}
MALFORMED = (ValueError, TypeError, KeyError, IndexError, OverflowError, RecursionError, struct.error)


class _Numbering:
    """For GUI 0.5, both plugins take a block's length from the GUI's number, as if that were the block's end.

    With most sources it is the start, and then blocks of unequal length seem to overlap and to leave gaps.
    """

    def __init__(self) -> None:
        self.is_early = False
        self.last = (0, 0)

    def first(self, number: int, count: int) -> int:
        before, length = self.last
        self.last = (number, count)
        if length and count != length and number in (before + length, before + 2 * length - count):
            self.is_early = number != before + length
        self.is_early |= number < 0
        return number + count * self.is_early


class _Subscriber(Backlog):
    names: list[str] | None = None

    def __init__(self, host: str, port: int, queued: int, report: Report) -> None:
        super().__init__()
        self.context = zmq.Context()
        self.report = report
        self.numbering = _Numbering()
        self.context.linger = 0
        self.socket = self.context.socket(zmq.SUB)
        self.socket.rcvhwm = queued
        self.socket.maxmsgsize = LARGEST_MESSAGE
        self.socket.subscribe(b"")
        try:
            self.socket.connect(f"tcp://{host}:{port}")
        except zmq.ZMQError as error:
            self.close()
            raise ValueError(f"Cannot connect to host {host!r} on port {port}: {error.strerror}.") from None

    def close(self) -> None:
        self.context.destroy()


class FalconSource(_Subscriber):
    """The Falcon Output plugin: one FlatBuffer for each block."""

    def __init__(self, host: str, port: int, report: Report) -> None:
        super().__init__(host, port, QUEUED_BLOCKS, report)
        self.words = Words(1)

    def receive(self, timeout_s: float) -> Chunk | None:
        if not self.socket.poll(round(1e3 * timeout_s)):
            return None
        try:
            return parse_falcon(self.socket.recv(), self.numbering, self.words)
        except MALFORMED as error:
            self.report("malformed", f"A malformed Falcon message was skipped: {error}.")
            return None


def parse_falcon(message: bytes, numbering: _Numbering | None = None, words: Words | None = None) -> Chunk:
    (root,) = struct.unpack_from("<I", message)
    table = Table(message, root)
    fields = (table.Get(number_types.VOffsetTFlags, root - table.Get(number_types.SOffsetTFlags, root)) - 4) // 2
    if fields < min(FALCON_FIELDS):
        raise ValueError(f"it has {fields} fields")
    kinds = (number_types.Uint32Flags,) * 2 + (number_types.Uint64Flags, number_types.Uint32Flags)
    slots = FALCON_FIELDS[min(fields, max(FALCON_FIELDS))]
    channels, count, first, rate = (table.GetSlot(4 + 2 * slot, 0, kind) for slot, kind in zip(slots, kinds))
    values = table.GetVectorAsNumpy(number_types.Float32Flags, table.Offset(4))
    if fields == min(FALCON_FIELDS) and numbering:
        first = numbering.first(first - (first >> 63 << 64), count)
    if not 0 < channels <= MAX_CHANNELS or not 0 < channels * count == len(values) or not 0 <= first < 1 << 62:
        raise ValueError(f"it holds {len(values)} values for {channels} channels of {count} samples from {first}")
    edges: tuple[Edge, ...] = ()
    offset = table.Offset(6) if words and fields >= max(FALCON_FIELDS) else 0  # of event_codes, which may be longer
    if words and offset:
        edges = words.edges(
            _steadied(table.GetVectorAsNumpy(number_types.Uint16Flags, offset)[:count], words.last), first
        )
    return Chunk(values.reshape(channels, count).T, first, float(rate), edges)


def _steadied(codes: Array, last: int) -> Array:
    """The plugin leaves the sample before each event as it was in the last block. So one sample is no level."""
    if not (codes != last).any():
        return codes
    before = np.r_[last, codes[:-1]].astype(np.uint16)
    after = np.r_[codes[1:], codes[-1]]
    return codes ^ ((codes ^ before) & (codes ^ after))


class Message(NamedTuple):
    values: Array  # (channels, samples)
    first: int
    rate: float
    channel: int  # the first one
    name: str
    is_whole: bool  # all the channels of a block, as version 0.2 sends them


class TooOld(Exception):
    """A plugin whose messages lack what is needed."""


def parse_interface(frames: list[bytes]) -> Message | Edge | None:
    """None for another event, or a block without samples. Version 0.2 sends a buffer of which only part is real."""
    header = json.loads(frames[1])
    if header["type"] == "event" and header["content"]["type"] == TTL_EVENT:
        content = header["content"]
        if "event_id" in content:  # version 0.2
            return Edge(int(content["timestamp"]), "", int(content["event_channel"]) + 1, int(content["event_id"] > 0))
        return Edge(int(content["sample_num"]), "", frames[2][0] + 1, int(frames[2][1] > 0))
    if header["type"] != "data":
        return None
    content = header["content"]
    values = np.frombuffer(frames[2], "<f4")
    if "n_real_samples" in content and not {"timestamp", "sample_rate"} <= set(content):
        raise TooOld("This ZMQ Interface sends no sample numbers or no rate. Version 0.2 or later is needed.")
    keys = ("n_samples", "n_real_samples", "timestamp")
    keys = keys if "n_real_samples" in content else ("num_samples", "num_samples", "sample_num")
    room, count, first = (int(content[key]) for key in keys)
    is_whole = "n_channels" in content
    channel, channels = (0, int(content["n_channels"])) if is_whole else (int(content["channel_num"]), 1)
    if (
        len(values) != channels * room
        or not 0 <= count <= room
        or not 0 <= channel < channel + channels <= MAX_CHANNELS
    ):
        raise ValueError(f"{len(values)} values came for {count} samples of {channels} channels from {channel}")
    name = str(content.get("channel_name") or "")
    rate = float(content["sample_rate"])
    return Message(values.reshape(channels, room)[:, :count], first, rate, channel, name, is_whole) if count else None


class InterfaceSource(_Subscriber):
    """The ZMQ Interface plugin. From 0.3: a message for each channel of a block, and no word of how many there are."""

    def __init__(self, host: str, port: int, report: Report) -> None:
        super().__init__(host, port, QUEUED_CHANNELS, report)
        self.heart = self.context.socket(zmq.REQ)
        self.heart.req_relaxed = self.heart.req_correlate = self.heart.immediate = 1
        self.heart.connect(f"tcp://{host}:{port + 1}")
        self.beat = json.dumps({"application": "nss", "uuid": str(uuid.uuid4()), "type": "heartbeat"}).encode()
        self.next_beat = 0.0
        self.edges = deque[Edge](maxlen=MAX_EDGES)  # they come just before their block
        self.named: dict[int, str] = {}
        self.channels: list[int] = []  # known once two blocks have ended; the first may have been joined midway
        self.ticked: set[int] = set()  # those of them that are being sent
        self.strangers: set[int] = set()  # that were ticked later
        self.open: list[tuple[int, float, dict[int, Array]]] = []  # first sample, rate, and each channel's values

    def receive(self, timeout_s: float) -> Chunk | None:
        if time.perf_counter() > self.next_beat:
            self._send_heartbeat()
        deadline = time.perf_counter() + timeout_s
        while (block := self._finished()) is None:
            try:
                self._take(self.socket.recv_multipart(zmq.NOBLOCK))
            except zmq.Again:
                if not self.socket.poll(max(0, round(1e3 * (deadline - time.perf_counter())))):
                    return None
            except TooOld as error:
                raise ValueError(str(error)) from None
            except MALFORMED as error:
                self.report("malformed", f"A malformed ZMQ Interface message was skipped: {error!r}.")
            if time.perf_counter() > deadline + 1:
                return None
        return block

    def _send_heartbeat(self) -> None:
        try:
            self.heart.send(self.beat, zmq.NOBLOCK)
            self.next_beat = time.perf_counter() + HEARTBEAT_S
        except zmq.Again:
            self.next_beat = time.perf_counter() + HEARTBEAT_S / 20

    def _take(self, frames: list[bytes]) -> None:
        message = parse_interface(frames)
        if message is None:
            return
        if isinstance(message, Edge):
            self.edges.append(message)
            return
        first = message.first
        rate = message.rate
        count = message.values.shape[1]
        if message.is_whole:
            first = self.numbering.first(first, count)
        if not 0 <= first < 1 << 62:
            raise ValueError(f"its first sample is {first}")
        if message.name:
            self.named[message.channel] = message.name
        if self.channels and message.channel not in self.ticked and not self._admits(message.channel):
            return
        if not self.open or self.open[-1][0] != first or message.channel in self.open[-1][2]:
            self.open.append((first, rate, {}))
        self.open[-1][2].update(enumerate(message.values, message.channel))

    def _admits(self, channel: int) -> bool:
        """Take note of a channel that has just been ticked."""
        if channel in self.channels:
            self.ticked.add(channel)
            self._tell(f"ZMQ Interface sends channel {self._name(channel)} again.")
        elif channel not in self.strangers:
            self.strangers.add(channel)
            self._tell(f"Channel {self._name(channel)} was ticked after the run began, and is not sorted.")
        return channel in self.ticked

    def _finished(self) -> Chunk | None:
        if not self.channels and len(self.open) > 2:
            self.channels = sorted(self.open[0][2] | self.open[1][2])
            self.ticked = set(self.channels)
            self.names = [self._name(channel) for channel in self.channels] if self.named else None
        while self.channels and self.open:
            first, rate, parts = self.open[0]
            whole = parts.keys() >= self.ticked
            if not whole and (len(self.open) == 1 or not self.open[1][2].keys() >= self.ticked):
                if len(self.open) < 3:
                    break
                if parts.keys() == self.open[1][2].keys():  # one block may lack a channel by chance, but not two
                    names = ", ".join(map(self._name, sorted(self.ticked - parts.keys())))
                    self._tell(f"ZMQ Interface no longer sends channel {names}; the others are sorted without it.")
                    self.ticked = set(parts)
                    whole = True
            del self.open[0]
            counts = {len(values) for values in parts.values()}
            if whole and len(counts) == 1:
                blank = np.full(counts.pop(), np.nan, np.float32)
                samples = np.array([parts.get(channel, blank) for channel in self.channels]).T
                return Chunk(samples, first, rate, self._edges_before(first + len(samples)), has_levels=False)
        return None

    def _edges_before(self, end: int) -> tuple[Edge, ...]:
        """Or all, if no later block has begun: they then belong to none."""
        is_later = [bool(self.open) and edge.sample_index >= end for edge in self.edges]
        return tuple(self.edges.popleft() for _ in range([*is_later, True].index(True)))

    def _name(self, channel: int) -> str:
        return self.named.get(channel, str(channel))

    def _tell(self, message: str) -> None:
        self.report(message, message)
