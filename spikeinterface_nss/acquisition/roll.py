"""Tells a new subscriber of the present units and their verdicts."""

import time
from collections import deque
from collections.abc import Callable

from ..engine.model import Model
from ..storage.messages import topic_of, verdict_fields
from .publisher import Publisher

LISTEN_S = 0.05
AT_ONCE = 4  # messages between two blocks, so that a thousand units delay no label


class Roll:
    def __init__(self, model: Model, publisher: Publisher, place: Callable[[], tuple[int, int]]) -> None:
        """``place`` gives the present segment and sample."""
        self.model, self.publisher, self.place = model, publisher, place
        self.owed, self.listened = deque[int](), 0.0

    def call(self) -> None:
        if not self.owed and (now := time.monotonic()) - self.listened > LISTEN_S:
            self.listened = now
            if starts := tuple(self.publisher.subscriptions()):
                self.owed += [unit for unit in self.model.present_ids() if topic_of("quality", unit).startswith(starts)]
        for _ in range(min(len(self.owed), AT_ONCE)):
            if (verdict := self.model.verdict_of(unit := self.owed.popleft())) is not None:
                (segment, sample), fields = self.place(), verdict_fields(verdict)
                self.publisher.send("quality", unit, segment=segment, sample_index=sample, **fields, repeated=True)
