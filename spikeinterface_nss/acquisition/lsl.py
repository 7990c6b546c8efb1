"""Lab Streaming Layer, through pylsl."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._kernels import Array
from ..frontend.layout import MAX_CHANNELS
from .source import Chunk, Report
from .threaded_source import WAIT_S, ThreadedSource

#: A stream has this long to answer.
ANSWER_S = 1.0
#: The inlet keeps this much, for a run that falls behind.
BUFFER_S = 8
#: At most this much is read at a time.
BLOCK_S = 0.05
#: The pause after a short read, so that the reader does not spin.
PACE_S = 5e-4
#: Samples have no numbers, so a gap is told by their stamps. Stamps that have followed the sample clock exactly for
#: this many reads show any gap.
EXACT_BLOCKS = 10
#: Other stamps are the time of sending, and show only a gap of this length.
ROUGH_GAP_S = 0.5


def library(name: str) -> Any:
    """pylsl, once the stream's ``name`` has been checked."""
    if not name or "'" in name or not name.isprintable():
        raise ValueError(f"lsl:{name} does not name a stream. Write lsl:NAME, where the name has no quotation mark.")
    try:
        import pylsl
    except (ImportError, RuntimeError) as error:
        raise ImportError(f'lsl: needs pylsl ({error}). In a clone of nss, run: pip install ".[lsl]"') from None
    return pylsl


class LslSource(ThreadedSource):
    """Samples are numbered from 0, at the first that comes."""

    def __init__(self, name: str, report: Report) -> None:
        super().__init__()
        self.pylsl = library(name)
        self.name = name
        self.report = report
        self.position = 0  # of the next sample
        self.stamp = np.nan  # of the last one
        self.exact = 0  # reads in a row whose stamps have followed the sample clock

    def blocks(self) -> Iterator[Chunk]:
        while not self.stopped.is_set():
            try:
                inlet = self._open()
                if inlet:
                    yield from self._follow(*inlet)
            except (self.pylsl.util.LostError, self.pylsl.util.TimeoutError):
                self.report("lost", f"The LSL stream {self.name} was lost. Waiting for it to come back.")

    def _open(self) -> tuple[Any, float] | None:
        found = self.pylsl.resolve_byprop("name", self.name, timeout=ANSWER_S)
        if not found:
            return None
        info = found[0]
        is_text = found[0].channel_format() == self.pylsl.cf_string
        if len(found) > 1:
            raise ValueError(f"{len(found)} LSL streams are named {self.name}. Give each a name of its own.")
        if is_text or not info.nominal_srate() > 0 or not 0 < info.channel_count() <= MAX_CHANNELS:
            raise ValueError(
                f"The LSL stream {self.name} has {info.channel_count()} channels of {'text' if is_text else 'numbers'} "
                f"at {info.nominal_srate():g} Hz. Up to {MAX_CHANNELS} channels of numbers at a fixed rate are needed."
            )
        inlet = self.pylsl.StreamInlet(info, BUFFER_S, recover=False, as_numpy=True)
        whole = inlet.info(ANSWER_S)  # which owns the description
        names: list[str] = []
        channel = whole.desc().child("channels").child("channel")
        while not channel.empty() and len(names) <= MAX_CHANNELS:
            names = [*names, channel.child_value("label")]
            channel = channel.next_sibling("channel")
        self.names = self.names or (names if len(names) == info.channel_count() and all(names) else None)
        inlet.open_stream(ANSWER_S)
        return inlet, info.nominal_srate()

    def _follow(self, inlet: Any, rate: float) -> Iterator[Chunk]:
        most = int(np.clip(BLOCK_S * rate, 1, 1 << 14))
        while not self.stopped.is_set():
            samples, stamps = inlet.pull_chunk(WAIT_S, most, min_samples=1)
            if len(stamps):
                yield from self._numbered(samples.copy(), stamps, rate)
            if len(stamps) < most:
                time.sleep(PACE_S)

    def _numbered(self, samples: Array, stamps: Array, rate: float) -> Iterator[Chunk]:
        lost = np.nan_to_num(np.diff(stamps, prepend=self.stamp) * rate - 1, posinf=0, neginf=0)
        gaps = np.flatnonzero(lost > (0.5 if self.exact >= EXACT_BLOCKS else ROUGH_GAP_S * rate)).tolist()
        self.stamp = stamps[-1]
        self.exact = (self.exact + 1) * bool(np.abs(lost).max() < 0.01)
        for start, stop in zip([0, *gaps], [*gaps, len(stamps)]):
            if stop > start:
                first = self.position + (round(min(lost[start], 1e12)) if start in gaps else 0)
                self.position = first + stop - start
                yield Chunk(samples[start:stop], first, rate, time_s=float(stamps[start]))
