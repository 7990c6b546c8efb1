"""Draws a recording as it was understood, before it is sorted: its probe, and a second of its traces."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..frontend.layout import Group
from ..frontend.peaks import MAD_TO_SD
from ..readers.probes import with_some_probe
from ..readers.streams import names_of
from ..storage.container import atomic_write
from .analysis import band_passed

SECONDS = 1.0
MAX_TRACES = 64  # of more channels, this many are drawn, evenly spread
SPACING = 16.0  # noise levels between traces
KINDS = (".png", ".svg", ".pdf")


def draw_preview(recording: Any, groups: list[Group], path: Path) -> None:
    if path.suffix.lower() not in KINDS:
        raise ValueError(f"{path} must end in {', '.join(KINDS)}.")
    names = list(names_of(recording).values())
    places = with_some_probe(recording).get_channel_locations()
    colours = {channel: f"C{index % 10}" for index, group in enumerate(groups) for channel in group.channels.tolist()}
    shown = list(colours)[:: -(-len(colours) // MAX_TRACES)]
    figure = Figure(figsize=(13, max(4.0, 1.5 + 0.2 * len(shown))), layout="constrained")
    probe, traces = figure.subplots(1, 2, width_ratios=(1, 3))
    probe.scatter(*places[list(colours)].T, c=list(colours.values()), s=18)
    for channel in shown:
        probe.annotate(names[channel], places[channel], (3, 3), textcoords="offset points", size=7, parse_math=False)
    probe.set(
        title="Contacts, by group" if recording.has_probe() else "Groups (no positions)", xlabel="µm", ylabel="µm"
    )
    probe.margins(0.15)
    segment = max(range(recording.get_num_segments()), key=recording.get_num_samples)
    length = recording.get_num_samples(segment)
    count = round(SECONDS * recording.sampling_frequency)
    start = max(0, (length - count) // 2)
    frames = np.arange(start, min(length, start + count), dtype=np.int64)
    samples = band_passed(recording).get_traces(segment, start, start + len(frames), recording.channel_ids[shown])
    level = np.nanmedian(np.abs(samples)) / MAD_TO_SD or 1.0
    times = recording.sample_index_to_time(frames, segment)
    for row, channel in enumerate(shown):
        traces.plot(times, samples[:, row] / (level * SPACING) - row, color=colours[channel], linewidth=0.4)
    traces.set_yticks(-np.arange(len(shown)), [names[channel] for channel in shown], size=7, parse_math=False)
    traces.set(title=f"Band-passed, {SPACING:g} noise levels apart", xlabel="Seconds on the rig's clock", xmargin=0)
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=120)
