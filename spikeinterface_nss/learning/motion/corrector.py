"""Shifts the bank that is in effect when the probe jumps, seconds before the learner's next bank could."""

from concurrent.futures import Future
from dataclasses import dataclass, field

import numpy as np

from ..._kernels import Array
from ..._kernels.threads import background
from ...frontend.blocks import TICK_S, Block
from ...frontend.conditioner import Signal
from ...matching.bank import Bank
from ..transform import WhiteningTransform
from .jumps import SEARCH_WINDOWS, Jump, bank_after, find_jump
from .large_spikes import WINDOW_TICKS

#: The learner has had its chance to find a jump once it has seen this much beyond it.
LEARNER_SEES_TICKS = 3 * WINDOW_TICKS
#: A window is searched on another thread, and what is found takes effect this much later. It divides a window.
SEARCH_TICKS = 100


@dataclass
class JumpCorrector:
    block: Block  # the windows that have yet to be searched
    usual_misfit: float = np.inf
    offsets_um: Array = field(default_factory=lambda: np.zeros(2))  # at the probe's ends, beyond the learner's bank
    ticks_since_jump: int = 0
    _search: Future[Array] | None = None
    _transform: WhiteningTransform | None = None

    @classmethod
    def at_rest(cls, num_channels: int, usual_misfit: float = np.inf) -> "JumpCorrector":
        return cls(Block.empty(num_channels, (SEARCH_WINDOWS + 1) * WINDOW_TICKS * TICK_S), usual_misfit)

    @property
    def room(self) -> int:
        """The ticks until ``step`` is due."""
        period = SEARCH_TICKS if self._search else WINDOW_TICKS
        return period - self.block.filled % period

    @property
    def pending_result(self) -> Array | None:
        """Of a search that has yet to take effect: the usual misfit, and then the ``ends_um`` of any jump."""
        return self._search.result() if self._search else None

    @pending_result.setter
    def pending_result(self, result: Array | None) -> None:
        if result is None:
            self._search = None
        else:
            self._search = Future()
            self._search.set_result(result)

    def step(self, bank: Bank | None, is_frozen: bool, wait: bool = True) -> Jump | None:
        """Collect the last search, and start the next at the end of a window. Returns the jump that was found."""
        block = self.block
        is_window_full = not block.filled % WINDOW_TICKS
        earlier_ticks = (block.filled - 1) // WINDOW_TICKS * WINDOW_TICKS
        if is_window_full:
            self.ticks_since_jump += WINDOW_TICKS

        jump = None
        if self._search and (wait or self._search.done()):
            jump = self._collect(self._search.result(), earlier_ticks)
        if not is_window_full:
            return jump

        if self._search:  # the last window is still being searched, so this one is not
            block.filled = earlier_ticks
        elif bank is None or jump or not block.room:
            block.filled = 0
        else:
            arguments = block.so_far(), bank, self.transform(bank), self.usual_misfit, is_frozen
            self._search = background("nss-jumps").submit(_search, *arguments)
        return jump

    def _collect(self, result: Array, searched_ticks: int) -> Jump | None:
        self._search = None
        usual_misfit, *ends_um = result.tolist()
        jump = None
        if ends_um:
            jump = Jump(0, np.array(ends_um))
            self.offsets_um = self.offsets_um + ends_um
            self.ticks_since_jump = 0
        had_enough_spikes = usual_misfit != self.usual_misfit
        if jump or had_enough_spikes or searched_ticks >= SEARCH_WINDOWS * WINDOW_TICKS:
            self.block.drop(searched_ticks)
        self.usual_misfit = usual_misfit
        return jump

    def shifted(self, bank: Bank, ends_um: Array) -> Bank:
        if not any(ends_um):
            return bank
        return bank_after(bank, self.transform(bank).shift_model, Jump(0, ends_um))

    def catch_up(self, bank: Bank, has_jumped: bool, late_ticks: int) -> Bank:
        """The learner's new ``bank``, whose block ended ``late_ticks`` ago, with the jumps that it cannot know of."""
        if has_jumped and self._search:  # which may find that same jump
            self.pending_result = np.array([self.usual_misfit])
        if has_jumped or self.ticks_since_jump > late_ticks + LEARNER_SEES_TICKS:
            self.offsets_um = np.zeros(2)
        return self.shifted(bank, self.offsets_um)

    def transform(self, bank: Bank) -> WhiteningTransform:
        if self._transform is None or self._transform.noise is not bank.noise:
            self._transform = WhiteningTransform(bank.noise, bank.neighbourhoods)
        return self._transform


def _search(signal: Signal, bank: Bank, transform: WhiteningTransform, usual_misfit: float, is_frozen: bool) -> Array:
    jump, usual_misfit = find_jump(signal, bank, transform, usual_misfit, is_frozen)
    return np.r_[usual_misfit, jump.ends_um if jump else []]
