"""Stands in for Open Ephys on loopback: the messages of its two ZeroMQ plugins."""

import json
import struct
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import flatbuffers
import numpy as np
import zmq


@contextmanager
def publishing(messages: list[list[bytes]]) -> Iterator[tuple[int, list[dict]]]:
    """Publishes once somebody has subscribed. Gives its port, and the heartbeats that came on the next."""
    context, beats = zmq.Context(), []
    data, heart = context.socket(zmq.XPUB), context.socket(zmq.REP)
    data.sndhwm = 0
    while True:
        port = data.bind_to_random_port("tcp://127.0.0.1")
        try:
            heart.bind(f"tcp://127.0.0.1:{port + 1}")
            break
        except zmq.ZMQError:
            continue

    def serve() -> None:
        if data.poll(60_000):
            for message in messages:
                data.send_multipart(message)

    (thread := threading.Thread(target=serve)).start()
    try:
        yield port, beats
    finally:
        thread.join()
        beats += [json.loads(heart.recv())] if heart.poll(0) else []
        context.destroy(0)


def falcon_messages(
    samples: np.ndarray, first: int, rate: float, codes: np.ndarray | int = 0, _: int = 0
) -> list[list[bytes]]:
    """One ContinuousData table for a block (samples, channels), with the TTL lines' ``codes``."""
    builder = flatbuffers.Builder(64 + 8 * samples.size)
    values = builder.CreateNumpyVector(np.ascontiguousarray(samples.T, "<f4").ravel())
    events, stream = builder.CreateNumpyVector(np.full(len(samples), codes, "<u2")), builder.CreateString("example")
    builder.StartObject(9)
    for slot, offset in enumerate((values, events, stream)):
        builder.PrependUOffsetTRelativeSlot(slot, offset, 0)
    builder.PrependUint32Slot(3, samples.shape[1], 0)
    builder.PrependUint32Slot(4, len(samples), 0)
    builder.PrependUint64Slot(5, first, 0)
    builder.PrependFloat64Slot(6, first / rate, 0)
    builder.PrependUint64Slot(7, 1 + first // len(samples), 0)
    builder.PrependUint32Slot(8, int(rate), 0)
    builder.Finish(builder.EndObject())
    return [[bytes(builder.Output())]]


def falcon_stream(traces: np.ndarray, size: int, rate: float, blocks: int) -> Iterator[bytearray]:
    """So many blocks of ``size`` samples, going round ``traces``. Each is the same buffer, with new contents."""
    mark, samples = 0x0123456789ABCDEF, np.arange(size * traces.shape[1], dtype="<f4").reshape(-1, size) + 0.5
    message = bytearray(falcon_messages(samples.T, mark, rate)[0][0])
    values = np.ndarray(samples.shape, "<f4", message, message.index(samples.tobytes()))
    number = np.ndarray(1, "<u8", message, message.index(mark.to_bytes(8, "little")))
    for first in range(0, blocks * size, size):
        at = first % (len(traces) // size * size)
        values[:], number[:] = traces[at : at + size].T, first
        yield message


def interface_messages(
    samples: np.ndarray, first: int, rate: float, codes: np.ndarray | int = 0, before: int = 0
) -> list[list[bytes]]:
    """Three frames for each edge of a TTL line, whose word was ``before``; and then for each channel of the block."""
    messages, words = [], np.r_[before, np.full(len(samples), codes)].astype(int).tolist()
    for row in np.flatnonzero(np.diff(words)).tolist():
        header = {"type": "event", "content": {"stream": "example", "type": 3, "sample_num": first + row}}
        for line in (line for line in range(16) if (words[row] ^ words[row + 1]) >> line & 1):
            payload = struct.pack("<BBQ", line, words[row + 1] >> line & 1, words[row + 1])
            messages.append([b"EVENT\0", json.dumps(header).encode(), payload])
    for channel, values in enumerate(samples.T.astype("<f4")):
        content = {"stream": "example", "channel_num": channel, "num_samples": len(values)}
        content |= {"sample_num": first, "sample_rate": rate}
        header = {"message_num": first + channel, "type": "data", "content": content, "data_size": values.nbytes}
        messages.append([b"DATA\0", json.dumps(header).encode(), values.tobytes()])
    return messages
