"""Intan's digital inputs. A line is a bit of their word, from 0."""

import re
from pathlib import Path

import numpy as np

from ..._kernels import Array
from ..formats.intan import is_data, read_header
from ..streams import Stream
from .edges import Edges, edges_of_words, in_pieces

FIELD = "USB board digital input channel"


def read(stream: Stream) -> list[Edges]:
    if is_data(stream.files[0]):
        return [edges_of_words("", (piece for file in stream.files for piece in in_pieces(_words_in(file))), 0)]
    folder = stream.files[0].parent
    if (folder / "digitalin.dat").is_file():
        return [edges_of_words("", in_pieces(_words_of(folder / "digitalin.dat")), 0)]
    named = {file: re.fullmatch(r"board-D(?:IGITAL-)?IN-(\d+)\.dat", file.name) for file in sorted(folder.iterdir())}
    header = next(filter(Path.is_file, (folder / "info.rhd", folder / "info.rhs")))
    bits = {channel["native_channel_name"]: int(channel["native_order"]) for channel in read_header(header).others}
    return [
        edges_of_words("", in_pieces(_words_of(file)), bits.get(file.stem.removeprefix("board-"), int(name[1])))
        for file, name in named.items()
        if name
    ]


def _words_in(path: Path) -> Array:
    """(blocks, samples)"""
    header = read_header(path)
    block = np.dtype(header.layout)
    if FIELD not in (block.names or ()):
        return np.zeros(0, np.uint16)
    return np.memmap(path, block, "r", header.size, (path.stat().st_size - header.size) // block.itemsize)[FIELD]


def _words_of(path: Path) -> Array:
    count = path.stat().st_size // 2
    return np.memmap(path, "<u2", "r", shape=count) if count else np.zeros(0, np.uint16)
