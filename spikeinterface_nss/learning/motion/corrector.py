"""Undoes a jump of the probe in the bank that is in effect, seconds before the learner's next bank could."""

from concurrent.futures import Future
from dataclasses import dataclass, field

import numpy as np

from ..._kernels import Array
from ..._kernels.threads import background
from ...frontend.blocks import TICK_S, Block
from ...matching.bank import Bank
from ..transform import WhiteningTransform
from .jumps import BEAT_TICKS, SEARCH_BEATS, Jump, bank_after, find_jump

SEEN_TICKS = 3 * BEAT_TICKS  # the learner has had its chance at a jump once it has seen this much beyond it
#: A beat is judged on another thread, and what is found takes effect this much later. It divides a beat.
SEARCH_TICKS = 100


@dataclass
class JumpCorrector:
    block: Block  # the beats that have yet to be judged
    usual_misfit: float = np.inf
    offsets: Array = field(default_factory=lambda: np.zeros(2))  # µm at the probe's ends, beyond the learner's bank
    age: int = 0  # ticks since the last jump was found
    _search: Future[Array] | None = None
    _lens: WhiteningTransform | None = None

    @classmethod
    def at_rest(cls, channels: int, usual_misfit: float = np.inf) -> "JumpCorrector":
        return cls(Block.empty(channels, (SEARCH_BEATS + 1) * BEAT_TICKS * TICK_S), usual_misfit)

    @property
    def room(self) -> int:
        step = SEARCH_TICKS if self._search else BEAT_TICKS
        return step - self.block.filled % step

    @property
    def finding(self) -> Array | None:
        """Of a judgement that has yet to take effect: the usual misfit, and then the ``ends`` of any jump."""
        return self._search.result() if self._search else None

    @finding.setter
    def finding(self, finding: Array | None) -> None:
        self._search = None if finding is None else Future()
        if self._search and finding is not None:
            self._search.set_result(finding)

    def judge(self, bank: Bank | None, frozen: bool, wait: bool = True) -> Jump | None:
        """When there is no room. A ``frozen`` bank does not get used to a slow drift, which so counts as a jump."""
        jump, block = None, self.block
        is_beat, judged = not block.filled % BEAT_TICKS, (block.filled - 1) // BEAT_TICKS * BEAT_TICKS
        self.age += BEAT_TICKS * is_beat
        if self._search and (wait or self._search.done()):
            (usual, *ends), self._search = self._search.result().tolist(), None
            if ends:
                jump, self.offsets, self.age = Jump(0, np.array(ends)), self.offsets + ends, 0
            if jump or usual != self.usual_misfit or judged >= SEARCH_BEATS * BEAT_TICKS:
                block.drop(judged)
            self.usual_misfit = usual
        if is_beat and self._search:
            block.filled = judged  # the last beat is still being judged, so this one is not
        elif is_beat and (bank is None or jump or not block.room):
            block.filled = 0
        elif is_beat and bank:
            given = block.so_far(), bank, self.transform(bank), self.usual_misfit, frozen
            self._search = background("nss-reflex").submit(lambda: _finding(*find_jump(*given)))
        return jump

    def moved(self, bank: Bank, offsets: Array) -> Bank:
        return bank_after(bank, self.transform(bank).carrier, Jump(0, offsets)) if any(offsets) else bank

    def catch_up(self, bank: Bank, jumped: bool, late_ticks: int) -> Bank:
        """The learner's new ``bank``, whose block ended ``late_ticks`` ago, with the jumps that it cannot know of."""
        if jumped and self._search:  # which may find that same jump
            self.finding = np.array([self.usual_misfit])
        if jumped or self.age > late_ticks + SEEN_TICKS:
            self.offsets = np.zeros(2)
        return self.moved(bank, self.offsets)

    def transform(self, bank: Bank) -> WhiteningTransform:
        if self._lens is None or self._lens.noise is not bank.noise:
            self._lens = WhiteningTransform(bank.noise, bank.neighbourhoods)
        return self._lens


def _finding(jump: Jump | None, usual: float) -> Array:
    return np.r_[usual, jump.ends if jump else []]
