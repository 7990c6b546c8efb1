"""Tables as people and spreadsheets save them, and raw files that are described wrongly."""

import warnings

import numpy as np
import pytest
import spikeinterface as si
from spikeinterface.extractors.mdaextractors import MdaRecordingExtractor

from spikeinterface_nss.readers.probe_files import read_probe
from spikeinterface_nss.readers.recordings import open_recording
from spikeinterface_nss.readers.sortings import open_sorting

LABELS = {
    "commas": "cluster_id,group\n3,noise\n1200,good\n",
    "semicolons": 'cluster_id;group;\r\n"3";"Noise";\r\n1.200;good;\r\n;;\r\n',
    "a title": "Rat 7, day 2\n\ncluster_id\tgroup\n3\tnoise\n1200\tgood\n",
    "another case and order": "Group\tCluster ID\nnoise\t3.0\ngood\t1200\n",
    "spaces": "cluster_id  group\n3   noise\n1200 good\n",
}


@pytest.fixture
def phy(tmp_path):
    np.save(tmp_path / "spike_times.npy", [10, 20, 30])
    np.save(tmp_path / "spike_clusters.npy", [3, 1200, 7])
    (tmp_path / "params.py").write_text("sample_rate = 30000")
    return tmp_path


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("form", LABELS)
def test_phys_labels_survive_a_spreadsheet(phy, form, encoding):
    (phy / "cluster_group.tsv").write_bytes(LABELS[form].encode(encoding))
    assert open_sorting(phy).get_property("quality").tolist() == ["noise", "unsorted", "good"]


@pytest.mark.parametrize(
    ("text", "cause"), [("3\tnoise\n", "cluster_group.tsv has no header"), ("id,group\nx,good", "Line 2 .* 'x'")]
)
def test_labels_that_cannot_be_read_are_not_dropped(phy, text, cause):
    (phy / "cluster_group.tsv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        open_sorting(phy)


@pytest.mark.parametrize(
    "text",
    [
        "0,0\n12.5,20\n",
        "0\t0\n12.5\t20",
        "0;0\r\n12,5;20\r\n",
        "Probe 7\nchannel,Y (µm),X (µm)\n1,0,0\n2,20,12.5\n",
        " 0.0   0.0\n1.25e+01  2.0e+01\n",
    ],
)
def test_positions_are_read_however_they_were_saved(tmp_path, counts, text):
    recording = si.NumpyRecording([counts[:3000, :2]], 20_000.0)
    recording.set_dummy_probe_from_locations(np.array([[0, 0], [1, 1]]))
    MdaRecordingExtractor.write_recording(recording, tmp_path, progress_bar=False)
    (tmp_path / "geom.csv").write_bytes(text.encode("cp1252"))
    found = open_recording(tmp_path)
    assert found.get_channel_locations().tolist() == [[0, 0], [12.5, 20]]
    assert np.array_equal(found.get_traces(), counts[:3000, :2])
    assert read_probe(tmp_path / "geom.csv").places[1].tolist() == [12.5, 20, 0]
    (tmp_path / "geom.csv").write_text("0,0\n1,one\n")
    with pytest.raises(ValueError, match="Line 2 of .*geom.csv has 'one'"):
        open_recording(tmp_path)


@pytest.mark.parametrize("slow_wave", [0, 3000])
@pytest.mark.parametrize(("true", "wrong"), [("int16", "uint16"), ("uint16", "int16"), ("int32", "uint32")])
def test_samples_with_the_wrong_sign_get_a_warning(tmp_path, counts, true, wrong, slow_wave):
    wave = slow_wave * np.sin(np.arange(len(counts)) / 5000)[:, None]
    (counts + wave + 2**15 * (true == "uint16")).astype(true).tofile(tmp_path / "data.bin")
    with pytest.warns(UserWarning, match=f"try --dtype {true}"):
        open_recording(tmp_path / "data.bin", None, 20_000, 4, wrong)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        open_recording(tmp_path / "data.bin", None, 20_000, 4, true)


def test_too_many_channels_are_refused_before_the_file_is_read(tmp_path, monkeypatch):
    (tmp_path / "data.bin").write_bytes(bytes(65536))
    monkeypatch.delattr(np, "memmap")
    with pytest.raises(ValueError, match="--channels 32768 is over the limit"):
        open_recording(tmp_path / "data.bin", None, 20_000, 32768)
