"""The Neuromorphic Sparse Sorter: ``si.run_sorter("nss", recording)``, or ``OnlineSorter`` for a live stream."""

import importlib
from typing import TYPE_CHECKING, Any

from ._version import __version__ as __version__

if TYPE_CHECKING:
    from .adoption.sorting import model_from_sorting
    from .engine.online.sorter import OnlineSorter
    from .linking.implant import link_units
    from .motion import read_motion
    from .snippets.sorting import sort_waveforms
    from .sorter import NSSSorter

__all__ = ["NSSSorter", "OnlineSorter", "link_units", "model_from_sorting", "read_motion", "sort_waveforms"]

# Imported on first use, so that `nss --help` and SpikeInterface's start do not wait for numba.
_HOMES = {
    "link_units": ".linking.implant",
    "model_from_sorting": ".adoption.sorting",
    "read_motion": ".motion",
    "NSSSorter": ".sorter",
    "OnlineSorter": ".engine.online.sorter",
    "sort_waveforms": ".snippets.sorting",
}


def __getattr__(name: str) -> Any:
    if name == "loihi":
        return importlib.import_module(".loihi", __name__)
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "loihi"]
