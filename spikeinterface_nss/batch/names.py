"""Gives each recording a name for its folder, which no other has on any file system."""

import itertools
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable
from pathlib import Path

MAX_LENGTH = 60
#: To tell two recordings apart, a name takes in at most this many of the folders above them.
MAX_PARENTS = 3


def new_names(paths: list[Path], taken: Iterable[str], earlier: Iterable[Path] = ()) -> list[str]:
    """Its own name, or else with the folders above it, as in rat1_day1; or else with a number.

    Paths of one depth, the ``earlier`` ones too, take in as many folders each, so that rat1_* misses no day of rat1.
    """
    by_depth = defaultdict(list)
    for path in *earlier, *paths:
        by_depth[len(path.parts)].append(path)
    num_parents = {depth: _parents_needed(alike) for depth, alike in by_depth.items()}
    wishes = [_name_of(path, num_parents[len(path.parts)]) for path in paths]
    claims = Counter(map(_folded, wishes))
    used = {_folded(name) for name in taken}
    names = []
    for wish in wishes:
        unshared = [wish] if claims[_folded(wish)] == 1 else []
        numbered = (f"{wish}_{number}" for number in itertools.count(1))
        names.append(next(name for name in itertools.chain(unshared, numbered) if _folded(name) not in used))
        used.add(_folded(names[-1]))
    return names


def _parents_needed(paths: list[Path]) -> int:
    """The fewest that tell the most of them apart."""
    return max(range(MAX_PARENTS + 1), key=lambda count: len({_folded(_name_of(path, count)) for path in paths}))


def _name_of(path: Path, num_parents: int) -> str:
    parts = [*path.parts[1:-1], path.name if path.is_dir() else path.stem]
    return _tidied("_".join(parts[-1 - num_parents :]))


def _tidied(name: str) -> str:
    """Neither hidden, nor refused by Windows."""
    allowed = "".join(letter if letter.isprintable() and letter not in '<>:"/\\|?*' else "_" for letter in name)
    return allowed[:MAX_LENGTH].strip(". ") or "recording"


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
