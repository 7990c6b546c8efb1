"""A model file is whole, or it is refused."""

import json
import os
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import scenarios
from spikeinterface_nss import OnlineSorter
from spikeinterface_nss.storage.container import read_archive, write_archive
from spikeinterface_nss.storage.model import VERSION


@pytest.fixture(scope="module")
def saved(short, tmp_path_factory):
    sorter, path = OnlineSorter(short.fs, 4), tmp_path_factory.mktemp("model") / "model.nss"
    sorter.process(short.traces)
    sorter.save(path)
    return path


@settings(max_examples=150)
@given(place=st.floats(0, 1, exclude_max=True) | st.floats(0.99, 1, exclude_max=True), change=st.integers(0, 255))
def test_a_damaged_file_never_loads_as_another_model(saved, tmp_path, place, change):
    data = bytearray(whole := saved.read_bytes())
    data[int(place * len(data))] ^= change
    (tmp_path / "damaged").write_bytes(data if change else data[: int(place * len(data))])
    try:
        sorter = OnlineSorter.load(tmp_path / "damaged")
    except ValueError as error:
        assert "Cannot load" in str(error)
    else:
        sorter.save(tmp_path / "again")
        assert (tmp_path / "again").read_bytes() == whole


def rewritten(saved, path, change):
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))
    return path


def test_a_newer_format_is_refused_with_advice(saved, tmp_path):
    def newer(name, data):
        return json.dumps(json.loads(data) | {"version": 99}) if name == "manifest.json" else data

    with pytest.raises(ValueError, match="version 99.*upgrade"):
        OnlineSorter.load(rewritten(saved, tmp_path / "new", newer))


def test_a_huge_declared_array_is_refused_before_it_is_allocated(saved, tmp_path):
    def huge(name, data):
        return data.replace(b"(4, 208), }" + b" " * 10, b"(4, 2080000000000), }")

    with pytest.raises(ValueError, match="declares an array"):
        OnlineSorter.load(rewritten(saved, tmp_path / "huge", huge))


@pytest.mark.parametrize(("rate", "channels", "message"), [(30_000, 4, "20000 Hz"), (20_000, 8, "for 4 channels")])
def test_a_model_for_other_data_is_refused(saved, rate, channels, message):
    with pytest.raises(ValueError, match=message):
        OnlineSorter(rate, channels, model=saved)


def test_a_full_disk_leaves_the_previous_model(saved, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        OnlineSorter(20_000, 4).save(saved)
    assert saved.read_bytes() == before and os.listdir(saved.parent) == [saved.name]


@pytest.mark.parametrize("learn", [True, False])
def test_a_run_from_a_model_keeps_its_ids(tetrode, sort, tmp_path, learn):
    model, first = sort(tetrode)
    model.save(tmp_path / "model.nss")
    second = sort(tetrode, model=tmp_path / "model.nss", learn=learn)[1]
    for unit in first.units["unit_id"]:
        old, new = (result.spikes["sample_index"][result.spikes["unit_id"] == unit] for result in (first, second))
        assert scenarios.coincidences(old, new, 3) > 0.95 * len(old)
    assert learn or first.units.tobytes() == second.units.tobytes()


def test_numpy_alone_reads_the_templates(saved):
    with np.load(saved) as file:
        ids, channels, templates = (file[f"groups/0/units/{name}"] for name in ("id", "channels", "template"))
        assert b"$class" not in file["manifest.json"]
    assert sorted(ids[ids >= 0]) == sorted(OnlineSorter.load(saved).units["unit_id"])
    assert templates.shape == (*channels.shape, 32) and np.abs(templates[ids >= 0]).max(axis=(1, 2)).min() > 2


def test_a_field_that_a_file_lacks_has_its_default(saved, tmp_path):
    version, content = read_archive(saved, "nss-model", VERSION)
    del content["intake"], content["groups"][0]["units"]["match_confidence"], content["groups"][0]["units"]["asleep"]
    write_archive(tmp_path / "older", "nss-model", version, content)
    assert np.array_equal(OnlineSorter.load(tmp_path / "older").units, OnlineSorter.load(saved).units)
