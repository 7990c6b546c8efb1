"""Stands in for Open Ephys on loopback: the messages of its two ZeroMQ plugins."""

import json
from collections.abc import Iterator

import flatbuffers
import numpy as np


def falcon_messages(samples: np.ndarray, first: int, rate: float) -> list[list[bytes]]:
    """One ContinuousData table for a block (samples, channels)."""
    builder = flatbuffers.Builder(64 + 8 * samples.size)
    values = builder.CreateNumpyVector(np.ascontiguousarray(samples.T, "<f4").ravel())
    events, stream = builder.CreateNumpyVector(np.zeros(len(samples), "<u2")), builder.CreateString("example")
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


def interface_messages(samples: np.ndarray, first: int, rate: float) -> list[list[bytes]]:
    """Three frames for each channel of a block."""
    messages = []
    for channel, values in enumerate(samples.T.astype("<f4")):
        content = {"stream": "example", "channel_num": channel, "num_samples": len(values)}
        content |= {"sample_num": first, "sample_rate": rate}
        header = {"message_num": first + channel, "type": "data", "content": content, "data_size": values.nbytes}
        messages.append([b"DATA\0", json.dumps(header).encode(), values.tobytes()])
    return messages
