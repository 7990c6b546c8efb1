"""The pages that are open, so that a run which ends can wait until they have its last state."""

import time
from contextlib import suppress
from threading import Condition

#: A page is open if it has asked within this time. A hidden tab's timers run only every second or two.
LATELY_S = 4.0
#: When the run ends, open pages have this long to fetch its last state.
LAST_CALL_S = 6.0
#: The line by which the viewer's process tells the sorter that a page has asked.
ASKED = "asked"


class Audience:
    """Each page goes by a name that it has made up."""

    def __init__(self) -> None:
        self.asked_at: dict[str, float] = {}
        self.changed = Condition()

    def note(self, page: str) -> None:
        with self.changed:
            self.asked_at[page] = time.monotonic()
        with suppress(OSError):  # the sorter has gone
            print(ASKED, flush=True)

    def dismiss(self, page: str) -> None:
        with self.changed:
            self.asked_at.pop(page, None)
            self.changed.notify_all()

    def wait_until_served(self) -> None:
        since = time.monotonic() - LATELY_S
        with self.changed:
            self.changed.wait_for(lambda: all(then < since for then in self.asked_at.values()), LAST_CALL_S)
