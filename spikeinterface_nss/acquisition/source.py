"""What a source of live samples is."""

from collections.abc import Callable
from typing import NamedTuple, Protocol
from urllib.parse import urlsplit

from .._kernels import Array

#: Tells the user of a problem: its kind, which is counted, and a sentence.
Report = Callable[[str, str], None]
#: The kind of problem after which the folder lacks something for good.
NOT_SAVED = "not saved"


class Edge(NamedTuple):
    """A TTL line's change."""

    sample_index: int
    device: str  # empty for the stream that is sorted
    line: int  # as the rig numbers it
    state: int


def address_of(text: str, port: int) -> tuple[str, int]:
    """The host and port in HOST:PORT, of which either may be left out."""
    try:
        address = urlsplit("//" + text.removeprefix("//"))
        return address.hostname or "127.0.0.1", address.port or port
    except ValueError as error:
        raise ValueError(f"{text} is not HOST:PORT: {error}.") from None


class Chunk(NamedTuple):
    samples: Array  # (samples, channels)
    first: int  # the rig's number of the first sample
    rate: float
    edges: tuple[Edge, ...] = ()  # up to its end, and since the last block
    time_s: float | None = None  # of the first sample, where the rig has a clock beside its numbers
    has_levels: bool = True  # the rig sends its lines' levels, so an edge that fell in a gap is made up for


class Source(Protocol):
    @property
    def names(self) -> list[str] | None:
        """Of the channels, once a block has come, if the messages give them."""

    def read(self, timeout_s: float) -> Chunk | None:
        """The next block, or None if none came in time. Raises EOFError when there will be no more."""

    def unread(self) -> int:
        """How many samples the source has beyond the last block that was read."""

    def skip(self, kept: int) -> None:
        """Let go of all but about ``kept`` of those, the newest."""

    def close(self) -> None: ...
