"""A file's own layout is used, and a description that does not fit its samples is doubted."""

import json
import os
import subprocess
import sys

import numpy as np
import probeinterface
import pytest

from spikeinterface_nss.readers.formats.declared import declare_groups
from spikeinterface_nss.readers.probe_files import read_probe
from spikeinterface_nss.readers.probes import bare_stream, lay_out
from spikeinterface_nss.readers.recordings import open_stream
from spikeinterface_nss.report.tables import as_text


@pytest.mark.parametrize(
    ("stored", "channels", "dtype", "advice"),
    [
        ("int16", 8, "int16", "--channels 4"),
        ("int16", 2, "int16", "--channels 4"),
        ("int16", 4, "int32", "--dtype int16"),
        ("int16", 4, "float32", "--dtype int16"),
        ("float32", 4, "int16", "--dtype float32"),
    ],
)
def test_a_raw_file_that_is_described_wrongly_gets_advice(short, counts, tmp_path, stored, channels, dtype, advice):
    (counts if stored == "int16" else short.traces).tofile(path := tmp_path / "data.bin")
    with pytest.warns(UserWarning, match=advice):
        open_stream(path, rate=20_000, channels=channels, dtype=dtype)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", ["int16", "uint16", "int32", "float32", "float64"])
def test_a_right_description_gets_none(counts, tmp_path, dtype):
    samples = (counts.astype(int) + 2048).astype(dtype)
    if dtype[0] == "f":
        samples[::9], samples[95_000:105_000] = samples[::9] + 0.37, np.nan
    samples.tofile(path := tmp_path / "data.bin")
    assert open_stream(path, rate=20_000, channels=4, dtype=dtype).recording.get_num_samples() == len(counts)


@pytest.mark.parametrize(
    ("kind", "names", "size", "groups"),
    [
        ("spikegadgets", "trode7chan0 trode2chan32 trode7chan1 trode2chan33", 4, [7, 2, 7, 2]),
        ("spikegadgets", "trode7chan0 trode7chan32 trode7chan1 trode7chan33", 2, [0, 0, 1, 1]),
        ("spikegadgets", "trode1chan0 trode2chan1 trode3chan2", None, None),
        ("axona", "1a 1b 3a 3b", None, [1, 1, 3, 3]),
    ],
)
def test_the_groups_in_a_files_channel_names_are_kept(kind, names, size, groups):
    stream = lay_out(declare_groups(kind, bare_stream(len(names.split()), names.split())), None, size)
    found = stream.recording.get_property("group")
    assert (None if found is None else found.tolist()) == groups


def test_neuroscopes_spike_groups_and_skipped_channels_are_read_from_ten_folders_down(tmp_path):
    (folder := tmp_path.joinpath(*"abcdefghij")).mkdir(parents=True)
    (folder / "up").symlink_to(tmp_path)
    np.zeros((100, 6), "i2").tofile(folder / "rat.dat")
    system = {"nBits": 16, "nChannels": 6, "samplingRate": 20_000, "voltageRange": 20, "amplification": 1000}
    anatomy = "".join(f'<channel skip="{int(c == 1)}">{c}</channel>' for c in range(6))
    spikes = "".join(
        f"<group><channels>{''.join(f'<channel>{c}</channel>' for c in group)}</channels></group>"
        for group in ([0, 1, 3], [2, 4])
    )
    (folder / "rat.xml").write_text(
        f"<parameters><acquisitionSystem>{''.join(f'<{k}>{v}</{k}>' for k, v in system.items())}</acquisitionSystem>"
        f"<anatomicalDescription><channelGroups><group>{anatomy}</group></channelGroups></anatomicalDescription>"
        f"<spikeDetection><channelGroups>{spikes}</channelGroups></spikeDetection></parameters>"
    )
    stream = open_stream(tmp_path)
    assert stream.recording.get_property("group").tolist() == [0, 1, 0, 1]
    assert stream.left_out == {"1": "skipped in rat.xml", "5": "in no group of rat.xml"}


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("TT1.ntt", "no continuous signal"),
        ("Events.nev", "no continuous signal"),
        ("trial.set", "no continuous signal"),
        ("raw.mda", "lacks params.json and geom.csv"),
    ],
)
def test_a_file_that_cannot_be_sorted_says_why(tmp_path, name, message):
    (tmp_path / name).write_bytes(bytes(100))
    for path in tmp_path, tmp_path / name:
        with pytest.raises(ValueError, match=message):
            open_stream(path)


def test_a_file_that_is_shorter_than_its_description_is_warned_of(counts, write_as, tmp_path):
    path = write_as["spikeglx"](tmp_path, counts, 0)
    meta = path.with_suffix(".meta")
    meta.write_text(f"{meta.read_text()}\nfileSizeBytes={path.stat().st_size}\n")
    os.truncate(path, path.stat().st_size // 2)
    with pytest.warns(UserWarning, match="shorter than its description"):
        open_stream(path)


@pytest.mark.parametrize("value", [None, np.nan, np.inf])
def test_a_position_must_be_a_number(tmp_path, value):
    probeinterface.write_probeinterface(path := tmp_path / "probe.json", probeinterface.generate_tetrode())
    (content := json.loads(path.read_text()))["probes"][0]["contact_positions"][2][1] = value
    path.write_text(json.dumps(content))
    with pytest.raises(ValueError, match="contact 2 has a position that is missing"):
        read_probe(path)


def test_a_name_like_a_formula_stays_text():
    assert as_text(np.array(["=1+1", "@a", "CA1"])).tolist() == ["'=1+1", "'@a", "CA1"]


def test_kernels_are_kept_in_a_private_temporary_folder_when_no_other_can_be_written(tmp_path):
    code = """if True:
        from numba.core import caching
        caching.InTreeCacheLocator = getattr(caching, "InTreeCacheLocator", None) or caching._InTreeCacheLocator
        def refuse(locator):
            if "nss-kernels" not in locator.get_cache_path():
                raise OSError
            usual(locator)
        base = next(kind for kind in caching.InTreeCacheLocator.__mro__ if "ensure_cache_path" in vars(kind))
        usual, base.ensure_cache_path = base.ensure_cache_path, refuse
        import numpy as np
        from spikeinterface_nss._kernels.simd import gram
        print(gram(np.ones((1, 16), "f4"))[0, 0])"""
    run = subprocess.run([sys.executable, "-c", code], env=os.environ | {"TMPDIR": str(tmp_path)}, capture_output=True)
    (folder,) = tmp_path.glob("nss-kernels-*")
    assert run.stdout.strip() == b"16.0" and folder.stat().st_mode & 0o77 == 0 and any(folder.rglob("*.nbc"))
