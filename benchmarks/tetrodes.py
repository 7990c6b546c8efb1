"""Real tetrodes as Axona's rigs cut them, with the clusters that their owners drew.

People leave doubtful spikes out, so there are two scores. Each is the best F1 of any unit for a drawn cluster.
"clear" is for the clusters that a classifier trained on the labels finds with an F1 of 0.8, and counts every snippet.
"drawn" is for all clusters, and counts only the snippets that were put in one.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.scenarios import data_file

#: Each file, and its clear clusters.
FILES: dict[str, tuple[int, ...]] = {
    "rat_1059/1059_2012092707.2": (1, 2, 3),
    "rat_1059/1059_2012092708.2": (1, 2),
    "rat_1838/83812141.7": (),
    "rat_june/DHV_2012060230.1": (1, 3),
    "rat_june/DHV_2012060231.1": (1, 2, 3),
    "rat_june/DHV_2012060232.1": (1, 3),
    "rat_2013/DVH_2013103103.1": (2,),
    "rat_2013/DVH_2013103103.2": (1,),
    "rat_2013/DVH_2013103103.3": (),
    "rat_2013/DVH_2013103103.4": (),
    "rat_2013/DVH_2013103103.8": (),
}
#: A drawn cluster with fewer spikes is not scored.
FEWEST_SPIKES = 30
_RECORD = np.dtype([("time", ">u4"), ("samples", "i1", 50)])


class Tetrode(NamedTuple):
    waveforms: np.ndarray  # (spikes, 50, 4)
    frames: np.ndarray
    fs: float
    clusters: np.ndarray  # as drawn; 0 is no cluster


def read(name: str, data: Path | None) -> Tetrode:
    path = data_file(data, f"snippets/{name}")
    spikes = path.read_bytes()
    start = spikes.index(b"data_start") + len("data_start")
    count, fs, clock = (_number(spikes[:start], key) for key in (b"num_spikes", b"sample_rate", b"timebase"))
    records = np.frombuffer(spikes, _RECORD, 4 * int(count), start).reshape(-1, 4)
    frames = np.round(records["time"][:, 0] * fs / clock).astype(int)

    cut = next(path.parent.glob(f"{path.stem}*_{path.suffix[1:]}.cut")).read_bytes()
    clusters = np.array(re.split(rb"Exact_cut_for:.*spikes: *\d+", cut)[1].split(), int)
    return Tetrode(records["samples"].transpose(0, 2, 1), frames, fs, clusters)


def _number(header: bytes, key: bytes) -> float:
    return float(re.search(key + rb" +([\d.]+)", header)[1])


def score(name: str, clusters: np.ndarray, found: np.ndarray) -> dict:
    """``found`` holds a unit for each snippet of the file, or -1."""
    inside = clusters > 0
    drawn = [cluster for cluster in np.unique(clusters[inside]) if np.sum(clusters == cluster) >= FEWEST_SPIKES]
    return {
        "clear": [_best_f1(clusters == cluster, found) for cluster in FILES[name]],
        "drawn": [_best_f1(clusters[inside] == cluster, found[inside]) for cluster in drawn],
        "units": len(np.unique(found[found >= 0])),
    }


def _best_f1(is_member: np.ndarray, found: np.ndarray) -> float:
    sizes = np.bincount(found[found >= 0], minlength=1)
    shared = np.bincount(found[is_member & (found >= 0)], minlength=len(sizes))
    return float((2 * shared / (sizes + is_member.sum())).max())
