"""From the SOURCE of ``nss live`` to its samples, and to the layout of their channels."""

from pathlib import Path
from typing import Any

from ..acquisition import files, openephys
from ..acquisition.lsl import LslSource, library
from ..acquisition.source import Chunk, Report, Source, address_of
from ..acquisition.spikeglx.connection import PORT
from ..acquisition.spikeglx.source import SpikeGlxSource
from ..acquisition.subsets import channels_of
from ..engine.model import Model
from ..frontend.intake import UNDECLARED, Sampling
from ..readers.formats.spikeglx import read_catalogue, served
from ..readers.probes import bare_stream, lay_out
from ..readers.recordings import describe_growing, open_stream
from ..readers.streams import Stream, describe_left_out
from ..readers.ttl import find_line, read_edges
from ..sorter import layout_of, sampling_of
from ..storage.ttl import Line, parse_line
from .terminal import say

PORTS = {"falcon": openephys.FALCON_PORT, "zmq": openephys.INTERFACE_PORT, "spikeglx": PORT}
LINES = {"falcon": 16, "zmq": 256}


class Rig:
    def __init__(self, text: str, blanking: list[str], gate: str | None) -> None:
        """Checks what can be checked before anything is opened."""
        self.text = text
        self.scheme, _, self.rest = text.partition(":")
        self.blanking = [*map(parse_line, blanking)]
        self.gate = None if gate is None else parse_line(gate, "--gate-ttl")
        self.is_paced = self.scheme in (*PORTS, "lsl")
        self.known: Stream | None = None
        self.ids: list[Any] = []  # of the blocks' columns, unless they are all of the stream's channels
        self.sorted_ids: list[Any] = []  # of the channels that are sorted, once the layout is known
        if self.scheme in PORTS:
            self.address = address_of(self.rest, PORTS[self.scheme])
        elif self.scheme == "lsl":
            library(self.rest)
        self._check_lines("--blank-ttl", self.blanking)
        self._check_lines("--gate-ttl", [self.gate] if self.gate else [])

    def _check_lines(self, option: str, lines: list[Line]) -> None:
        if lines and self.scheme in ("lsl", "follow"):
            raise ValueError(
                f"{option} needs a source with TTL lines: spikeglx, falcon, zmq, or a rig's finished files."
            )
        if self.scheme in LINES and any(device or not 0 < line <= LINES[self.scheme] for device, line in lines):
            raise ValueError(f"With {self.scheme}, {option} takes a line from 1 to {LINES[self.scheme]}.")

    def open(self, report: Report, block_ms: float, speed: float, stream: str | None, *reading: Any) -> Source:
        self.source: Source
        if self.scheme in LINES:
            kind = openephys.FalconSource if self.scheme == "falcon" else openephys.InterfaceSource
            self.source = kind(*self.address, report)
        elif self.scheme == "spikeglx":
            read_catalogue()
            awaited = self.blanking + ([self.gate] if self.gate else [])
            self.source = SpikeGlxSource(*self.address, stream, awaited, report)
            self.source.prepare = self._describe
        elif self.scheme == "lsl":
            self.source = LslSource(self.rest, report)
        elif self.scheme == "follow":
            file = describe_growing(Path(self.rest))
            self.known = file.without_samples().keep_electrodes()
            self.source = files.GrowingFile(file.path, file.rate, len(file.names), file.numbers, file.is_finished)
        else:
            self.known = open_stream(Path(self.text), stream, *reading)
            self.ids = self.known.recording.channel_ids.tolist()
            edges = read_edges(self.known, self.blanking + ([self.gate] if self.gate else []))
            self.blanking = [find_line(edges, line, "--blank-ttl") for line in self.blanking]
            self.gate = self.gate and find_line(edges, self.gate, "--gate-ttl")
            self.source = files.Replay(self.known.recording, block_ms / 1e3, speed, edges)
        return self.source

    def _describe(self, names: list[str], rate: float, probe: Any) -> None:
        """On 384 channels this takes 50 ms, for which no sample should wait."""
        self.known = served(names, rate, *probe)

    def layout(
        self, first: Chunk, probe: Path | None, group_size: int | None, model: Model | None
    ) -> tuple[Any, Any, Sampling]:
        """Positions and groups; the columns to sort, or None for all; and how they are sampled."""
        known = self.known
        names = self.source.names
        found = lay_out(known or bare_stream(first.samples.shape[1], names).keep_electrodes(), probe, group_size)
        order = self.ids or list(found.channels)
        recording = found.recording
        if model and model.num_channels < recording.get_num_channels():
            recording = self._models_part(recording, order, model)
        self.sorted_ids = recording.channel_ids.tolist()
        columns = [order.index(key) for key in recording.channel_ids.tolist()]
        if found.left_out:
            say(f"Left out: {describe_left_out(found)}")
        sampling = sampling_of(recording) if known else UNDECLARED
        return layout_of(recording), columns if len(columns) < len(order) else None, sampling

    def _models_part(self, recording: Any, order: list[Any], model: Model) -> Any:
        """The channels that the model is of; or all, if that cannot be told."""
        ids = recording.channel_ids.tolist()
        saved = self.source.saved if isinstance(self.source, SpikeGlxSource) else None
        rows = saved and [ids.index(order[column]) for column in saved if order[column] in ids]
        channels = channels_of(model, layout_of(recording)[0], rows)
        if channels is None:
            return recording
        kept = recording.channel_ids[channels]
        say(f"The model is of {len(kept)} of the {len(ids)} channels, from {kept[0]} to {kept[-1]}.")
        return recording.select_channels(kept)
