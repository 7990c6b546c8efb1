"""Tells a new subscriber of the present units and their verdicts."""

import time
from collections import deque
from collections.abc import Callable

from ..engine.model import Model
from ..storage.messages import topic_of, verdict_fields
from .publisher import Publisher

LISTEN_S = 0.05
AT_ONCE = 4  # messages between two blocks, so that a thousand units delay no label


class UnitAnnouncer:
    def __init__(self, model: Model, publisher: Publisher, place: Callable[[], tuple[int, int]]) -> None:
        """``place`` gives the present segment and sample."""
        self.model = model
        self.publisher = publisher
        self.place = place
        self.owed = deque[int]()
        self.listened = 0.0

    def announce(self) -> None:
        now = time.perf_counter()
        if not self.owed and now - self.listened > LISTEN_S:
            self.listened = now
            starts = tuple(self.publisher.subscriptions())
            if starts:
                self.owed += [unit for unit in self.model.present_ids() if topic_of("quality", unit).startswith(starts)]
        for _ in range(min(len(self.owed), AT_ONCE)):
            unit = self.owed.popleft()
            verdict = self.model.verdict_of(unit)
            if verdict is not None:
                segment, sample = self.place()
                fields = verdict_fields(verdict)
                self.publisher.send("quality", unit, segment=segment, sample_index=sample, **fields, repeated=True)
