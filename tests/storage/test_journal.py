"""Damage to a live run's spikes never passes in silence, and costs no more than it must."""

import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spikeinterface_nss.storage import journal
from spikeinterface_nss.storage.container import FileError
from spikeinterface_nss.storage.result import EVENT, Result, gap_dtype, motion_dtype, unit_dtype

COUNT = 2000


def live_folder(folder, sealed=COUNT):
    """With ``sealed`` None, it is as the releases without checksums wrote it."""
    records = np.array([(i // 1500, 100 * (i % 1500), i % 3, 9.0, 1) for i in range(COUNT)], journal.RECORD)
    sealer = journal.Sealer()
    sealer.add(records[:sealed].tobytes())
    units = np.zeros(3, unit_dtype("i8"))
    units["unit_id"] = range(3)
    tables = np.zeros(0, EVENT), np.zeros(0, gap_dtype(units)), [], [0, 0], np.zeros(0, motion_dtype("i8"))
    seal = None if sealed is None else sealer.seal()
    Result(1000.0, [150_000, 50_000], records[:0], units, *tables, seal=seal).save(folder / "result.npz")
    (folder / "spikes.bin").write_bytes(journal.HEADER + records.tobytes())
    return records


@given(st.lists(st.integers(0, 700), max_size=6))
def test_the_seal_does_not_depend_on_how_the_records_came(counts):
    data, sealer = np.random.default_rng(0).bytes(32 * sum(counts)), journal.Sealer()
    for stop, count in zip(np.cumsum(counts), counts):
        sealer.add(data[32 * (stop - count) : 32 * stop])
    pages = [zlib.crc32(data[start : start + 8192]) for start in range(0, len(data) + 1, 8192)]
    assert sealer.seal().num_records == sum(counts) and sealer.seal().checksums.tolist() == pages


@pytest.mark.parametrize("sealed", [COUNT, 300, None])
def test_a_sound_journal_loads_whole_and_a_missing_one_is_refused(tmp_path, sealed):
    records = live_folder(tmp_path, sealed)
    result = Result.load(tmp_path)
    assert np.array_equal(result.spikes, records) and not result.warnings
    (tmp_path / "spikes.bin").unlink()
    with pytest.raises(FileError, match="spikes.bin, are missing"):
        Result.load(tmp_path)


DAMAGE = {
    "zeroed": lambda data: data[:45_056] + bytes(4096) + data[49_152:],
    "zeroed at the end": lambda data: data[:-4090] + bytes(4090),
    "overwritten": lambda data: data[:5000] + np.random.default_rng(0).bytes(999) + data[5999:],
    "one bit": lambda data: data[:6424] + bytes([data[6424] ^ 1]) + data[6425:],
    "cut short": lambda data: data[:50_001],
}


@pytest.mark.parametrize(
    ("kind", "sealed"), [*((kind, COUNT) for kind in DAMAGE), *((kind, None) for kind in list(DAMAGE)[:3])]
)
def test_damaged_spikes_become_a_gap_and_the_rest_are_kept(tmp_path, kind, sealed):
    records = live_folder(tmp_path, sealed)
    (tmp_path / "spikes.bin").write_bytes(DAMAGE[kind]((tmp_path / "spikes.bin").read_bytes()))
    with pytest.warns(UserWarning, match="spikes.bin is damaged"):
        result = Result.load(tmp_path)
    is_in_gap = np.zeros(COUNT, bool)
    for segment, _, start, stop in result.gaps.tolist():
        samples = records["sample_index"]
        is_in_gap |= (records["segment_index"] == segment) & (samples >= start) & (samples < stop)
    assert np.array_equal(result.spikes, records[~is_in_gap]) and 0 < is_in_gap.sum() <= 2 * journal.PAGE_RECORDS
