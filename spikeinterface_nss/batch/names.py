"""Gives each recording a name for its folder, which no other has on any file system."""

import itertools
import unicodedata
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

MAX_LENGTH = 60
#: To tell two recordings apart, a name takes in at most this many of the folders above them.
MAX_PARENTS = 3


def new_names(paths: list[Path], taken: Iterable[str]) -> list[str]:
    """Its own name, or else with the folders above it, as in rat1_day1; or else with a number."""
    used = {_folded(name) for name in taken}
    choices = [_choices(path) for path in paths]
    claims = Counter(name for own in choices for name in set(map(_folded, own)))
    names = []
    for own in choices:
        unshared = (name for name in own if claims[_folded(name)] == 1)
        numbered = (f"{own[0]}_{number}" for number in itertools.count(1))
        names.append(next(name for name in itertools.chain(unshared, numbered) if _folded(name) not in used))
        used.add(_folded(names[-1]))
    return names


def _choices(path: Path) -> list[str]:
    parts = [*path.parts[1:-1], path.name if path.is_dir() else path.stem]
    return [_tidied("_".join(parts[-count:])) for count in range(1, MAX_PARENTS + 2)]


def _tidied(name: str) -> str:
    """Neither hidden, nor refused by Windows."""
    allowed = "".join(letter if letter.isprintable() and letter not in '<>:"/\\|?*' else "_" for letter in name)
    return allowed[:MAX_LENGTH].strip(". ") or "recording"


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
