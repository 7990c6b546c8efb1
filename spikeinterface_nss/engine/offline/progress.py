"""The progress bar of a sort."""

import time

from tqdm.auto import tqdm

from ..._kernels import compiling_s

#: It shows only after this long.
DELAY_S = 2.0
#: After this much work, it guesses how long the rest will take.
RATE_S = 1.0


class Bar:
    """Its estimate leaves out the time that went into compiling, and what an earlier run had done."""

    def __init__(self, total: float, is_shown: bool) -> None:
        self.bar = tqdm(desc="nss", total=total, delay=DELAY_S, disable=not is_shown, bar_format=_style("?"))
        self.start: tuple[float, float] | None = None  # seconds of work, and what was done then

    def show(self, done: float) -> None:
        if self.bar.disable:
            return
        now = time.monotonic() - compiling_s()
        if self.start is None:
            self.start = now, done
        since, before = self.start
        if now - since > RATE_S and done > before:
            left_s = (self.bar.total - done) * (now - since) / (done - before)
            self.bar.bar_format = _style(tqdm.format_interval(max(left_s, 0)))
        self.bar.update(min(done, self.bar.total) - self.bar.n)

    def close(self) -> None:
        self.bar.close()


def _style(left: str) -> str:
    return "{l_bar}{bar}| {elapsed}<" + left
