"""Keeps the last second of a run's signal, for the page."""

import math
import time
from collections import deque
from typing import NamedTuple

import numpy as np

from ..._kernels import Array
from ...acquisition.session import Session

#: A piece is made at most this often.
PIECE_EVERY_S = 0.9
#: It has at most this many values.
PIECE_VALUES = 1 << 21
#: They span at most this long.
PIECE_S = 1.2


class Piece(NamedTuple):
    segment: int
    first: int
    samples: Array


class SignalTap:
    """The sorting thread calls ``hear``, and one other thread ``new_piece``."""

    def __init__(self, session: Session) -> None:
        self.session = session
        self.blocks = deque[Piece]()
        self.max_kept = min(PIECE_VALUES // session.width, PIECE_S * session.rate)
        self.num_kept = 0
        self.num_heard = 0
        self.heard_at = time.monotonic()
        self.taken_at = -math.inf

    @property
    def seconds(self) -> float:
        return self.num_heard / self.session.rate

    def hear(self, segment: int, first: int, samples: Array) -> None:
        self.blocks.append(Piece(segment, first, samples))
        self.heard_at = time.monotonic()
        self.num_heard += len(samples)
        self.num_kept += len(samples)
        while self.num_kept - len(self.blocks[0].samples) > self.max_kept:
            self.num_kept -= len(self.blocks.popleft().samples)

    def new_piece(self) -> Piece | None:
        """The latest signal without a gap, on the model's scale; None if it is too soon, or nothing is new."""
        now = time.monotonic()
        if not self.blocks or self.heard_at < self.taken_at or now - self.taken_at < PIECE_EVERY_S:
            return None
        self.taken_at = now
        *earlier, last = list(self.blocks)
        first = last.first
        parts = [last.samples]
        for block in reversed(earlier):
            if block.segment != last.segment or block.first + len(block.samples) != first:
                break
            first = block.first
            parts.append(block.samples)
        samples = np.concatenate(parts[::-1])[:, self.session.columns]
        return Piece(last.segment, first, self.session.model.intake.scaled(samples))
