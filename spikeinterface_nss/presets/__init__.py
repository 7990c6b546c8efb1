"""One assembly for each preset."""

from collections.abc import Callable

from .adaptive import Adaptive
from .paper import Paper
from .parts import GroupContext

Engine = Adaptive | Paper
ENGINES: dict[str, Callable[[GroupContext], Engine]] = {"adaptive": Adaptive.assemble, "paper": Paper.assemble}
