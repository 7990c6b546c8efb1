"""What happened beside the spikes, as tables on the rig's clock: TTL edges, stimuli, and a live run's triggers."""

from pathlib import Path
from typing import Any

import pandas as pd

from ..storage import ttl
from ..storage.folder import OUTPUT_FOLDER
from ..storage.result import Result
from .tables import rig_seconds

#: Those that a sorter folder may have as CSV files.
FILES = (ttl.FILE_NAME, "triggers.csv", "trigger_changes.csv")
TEXTS = ("device", "target", "outcome", "reason")


def events_of(folder: Path, result: Result, recording: Any) -> dict[str, pd.DataFrame]:
    """By name. Each has ``segment_index``, ``sample_index`` and ``time_s``, and a row at least."""
    output = folder if folder.name == OUTPUT_FOLDER else folder / OUTPUT_FOLDER
    tables = {Path(name).stem: _read(output / name) for name in FILES if (output / name).is_file()}
    if result.stimulation:
        columns = "segment_index", "sample_index", "stop_sample_index"
        stimuli = tables["stimuli"] = pd.DataFrame(result.stimulation.stimuli, columns=columns)
        stimuli["duration_s"] = (stimuli.pop("stop_sample_index") - stimuli["sample_index"]) / result.sampling_frequency
    for table in tables.values():
        table.insert(2, "time_s", rig_seconds(table[["segment_index", "sample_index"]].to_records(), recording))
    return {name: table for name, table in tables.items() if len(table)}


def _read(path: Path) -> pd.DataFrame:
    """A kill may have cut its last row."""
    try:
        table = pd.read_csv(path, dtype=dict.fromkeys(TEXTS, str))
        table = table[table.pop("version").notna()]
        return table.fillna(dict.fromkeys(TEXTS, "")).astype({"segment_index": "i8", "sample_index": "i8"})
    except (ValueError, KeyError) as error:
        raise ValueError(f"{path} is damaged, and cannot be exported: {error}") from None
