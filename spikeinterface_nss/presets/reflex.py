"""Undoes a jump of the probe in the bank that is in effect, seconds before the learner's next bank could."""

from concurrent.futures import Future
from dataclasses import dataclass, field

import numpy as np

from .._simd import Array
from .._threads import background
from ..frontend.blocks import TICK_S, Block
from ..learning.lens import Lens
from ..learning.motion.jumps import BEAT_TICKS, SEARCH_BEATS, Jump, bank_after, find_jump, large_events
from ..matching.bank import Bank

SEEN_TICKS = 3 * BEAT_TICKS  # the learner has had its chance at a jump once it has seen this much beyond it
#: After an alarm, the shift is searched for on another thread, and takes effect this much later. It divides a beat.
SEARCH_TICKS = 100


@dataclass
class Reflex:
    block: Block  # the beats that have yet to be judged
    usual_misfit: float = np.inf
    offsets: Array = field(default_factory=lambda: np.zeros(2))  # µm at the probe's ends, beyond the learner's bank
    age: int = 0  # ticks since the last jump was found
    _search: Future[Array] | None = None
    _lens: Lens | None = None

    @classmethod
    def at_rest(cls, channels: int, usual_misfit: float = np.inf) -> "Reflex":
        return cls(Block.empty(channels, SEARCH_BEATS * BEAT_TICKS * TICK_S), usual_misfit)

    @property
    def room(self) -> int:
        step = SEARCH_TICKS if self._search else BEAT_TICKS
        return step - self.block.filled % step

    @property
    def finding(self) -> Array | None:
        """Of a search that has yet to take effect: the usual misfit, and the ``ends`` of the jump if there is one."""
        return self._search.result() if self._search else None

    @finding.setter
    def finding(self, finding: Array | None) -> None:
        self._search = None if finding is None else Future()
        if self._search and finding is not None:
            self._search.set_result(finding)

    def judge(self, bank: Bank | None, frozen: bool, wait: bool = True) -> Jump | None:
        """When there is no room. A ``frozen`` bank does not get used to a slow drift, which so counts as a jump."""
        jump, is_beat = None, not self.block.filled % BEAT_TICKS
        self.age += BEAT_TICKS * is_beat
        if self._search and (wait or self._search.done()):
            (self.usual_misfit, *ends), self._search = self._search.result().tolist(), None
            if ends:
                jump, self.offsets, self.age = Jump(0, np.array(ends)), self.offsets + ends, 0
        if is_beat:
            before = self.usual_misfit
            if bank is not None and not (jump or self._search):
                self._look(bank, frozen)
            if jump or self._search or self.usual_misfit != before or not self.block.room or bank is None:
                self.block.filled = 0
        return jump

    def _look(self, bank: Bank, frozen: bool) -> None:
        events, usual, lens = large_events(self.block.so_far(), bank), self.usual_misfit, self.lens(bank)

        def search() -> Array:
            jump, misfit = find_jump(events, bank, lens, usual, frozen)
            return np.r_[misfit, jump.ends if jump else []]

        alarm, self.usual_misfit = find_jump(events, bank, None, usual, frozen)
        self._search = background("nss-reflex").submit(search) if alarm else None

    def moved(self, bank: Bank, offsets: Array) -> Bank:
        return bank_after(bank, self.lens(bank).carrier, Jump(0, offsets)) if offsets.any() else bank

    def catch_up(self, bank: Bank, jumped: bool, late_ticks: int) -> Bank:
        """The learner's new ``bank``, whose block ended ``late_ticks`` ago, with the jumps that it cannot know of."""
        if jumped:
            self._search = None  # which may find that same jump
        if jumped or self.age > late_ticks + SEEN_TICKS:
            self.offsets = np.zeros(2)
        return self.moved(bank, self.offsets)

    def lens(self, bank: Bank) -> Lens:
        if self._lens is None or self._lens.noise is not bank.noise:
            self._lens = Lens(bank.noise, bank.sites)
        return self._lens
