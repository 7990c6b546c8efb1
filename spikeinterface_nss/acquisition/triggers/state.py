"""What the terminal, the page and ``nss trigger`` are told of a trigger."""

from typing import NamedTuple

#: A spike that fits would send a pulse now.
ARMED = "armed"
#: It would, if the line of --gate-ttl were high. That is no fault.
GATE_CLOSED = "gate closed"
#: By the user or by the sorter, until the user arms it.
DISARMED = "disarmed"
#: These two end by themselves.
DOWN = "target down"
NOT_LOGGED = "cannot log"
#: Its line is low for good.
ENDED = "run ended"


class TriggerState(NamedTuple):
    unit_id: int
    target: str
    state: str  # one of the above
    reason: str  # a sentence, if it is disarmed
