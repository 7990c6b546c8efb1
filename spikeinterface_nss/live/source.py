"""What a source of live samples is."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from .._simd import Array

#: Tells the user of a problem: its kind, which is counted, and a sentence.
Report = Callable[[str, str], None]


class Block(NamedTuple):
    samples: Array  # (samples, channels)
    first: int  # the rig's number of the first sample
    rate: float


class Source(Protocol):
    @property
    def names(self) -> list[str] | None:
        """Of the channels, once a block has come, if the messages give them."""

    def read(self, timeout_s: float) -> Block | None:
        """The next block, or None if none came in time. Raises EOFError when there will be no more."""

    def unread(self) -> int:
        """How many samples the source has beyond the last block that was read."""

    def skip(self, kept: int) -> None:
        """Let go of all but about ``kept`` of those, the newest."""

    def close(self) -> None: ...
