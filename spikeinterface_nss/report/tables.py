"""Writes a sorting as CSV files."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._kernels import Array
from ..readers.tables import cell_as_text


def as_text(values: Array) -> Array:
    """Numbers stay as they are."""
    if values.dtype.kind not in "UO":
        return values
    return np.array([cell_as_text(str(cell)) for cell in values], str)


def rig_seconds(spikes: Array, recording: Any) -> Array:
    """Each spike's time on the rig's clock."""
    seconds = np.zeros(len(spikes))
    for segment in range(recording.get_num_segments()):
        own = spikes["segment_index"] == segment
        seconds[own] = recording.sample_index_to_time(spikes["sample_index"][own], segment)
    return seconds


def write_csv(sorting: Any, recording: Any, folder: Path, events: dict[str, pd.DataFrame]) -> None:
    folder.mkdir()
    spikes = sorting.to_spike_vector()
    columns = {name: spikes[name] for name in ("segment_index", "sample_index")}
    columns |= {"time_s": rig_seconds(spikes, recording), "unit_id": sorting.unit_ids[spikes["unit_index"]]}
    pd.DataFrame(columns).to_csv(folder / "spikes.csv", index=False, float_format="%.6f")
    units = {"unit_id": sorting.unit_ids, "spikes": np.bincount(spikes["unit_index"], minlength=len(sorting.unit_ids))}
    units |= {name: as_text(sorting.get_property(name)) for name in sorting.get_property_keys()}
    pd.DataFrame(units).to_csv(folder / "units.csv", index=False)
    for name, table in events.items():
        safe = pd.DataFrame({column: as_text(table[column].to_numpy()) for column in table})
        safe.to_csv(folder / f"{name}.csv", index=False, float_format="%.6f")
