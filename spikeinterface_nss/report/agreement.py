"""How the units agree with the clusters that a spike file already had."""

from typing import Any

import numpy as np

from ..storage.result import Result
from .packing import figure


def agreement_of(result: Result) -> list[dict[str, Any]]:
    """A row for each cluster of each file, with the unit that is most like it."""
    rows = []
    for source in result.spike_files:
        if source.clusters is None:
            continue
        name = source.path.replace("\\", "/").rpartition("/")[2]
        ids, units = np.unique(source.unit_ids, return_inverse=True)
        sizes = np.bincount(units)
        for cluster in np.unique(source.clusters[source.clusters > 0]).tolist():
            count = int(np.count_nonzero(source.clusters == cluster))
            shared = np.bincount(units[source.clusters == cluster], minlength=len(ids)) * (ids >= 0)
            scores = 2 * shared / (sizes + count)
            best = int(scores.argmax())
            row = {"file": name, "group": source.group, "cluster": cluster, "spikes": count, "unit_id": None}
            if shared[best]:
                row |= {"unit_id": int(ids[best]), "f1": figure(scores[best])}
                row |= {"recall": figure(shared[best] / count), "precision": figure(shared[best] / sizes[best])}
            rows.append(row)
    return rows
