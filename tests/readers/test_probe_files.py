"""Probe files as labs write them. A .prb file gives what Python would make of it, and can do nothing else."""

import json

import h5py
import numpy as np
import probeinterface
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from spikeinterface_nss.frontend.layout import find_groups
from spikeinterface_nss.readers import prb, prb_library
from spikeinterface_nss.readers.probe_files import read_probe
from spikeinterface_nss.readers.probes import bare_stream, lay_out
from spikeinterface_nss.sorter import layout_of

EVEN_AND_ODD = [[0, 2, 4, 6], [1, 3, 5, 7]]
SQUARE = "[(0, 0), (15, 0), (0, 15), (15, 15)]"
PROGRAMS = {
    "continued": f"""# Sonde µ
channel_groups = {{0: {{'channels': [0, 2, 4, 6], 'geometry': dict(zip([0, 2, 4, 6], {SQUARE}))}}}}
channel_groups[1] = {{'channels': [1, 3, 5, 7], 'geometry': {{c: (300, 10 * c) for c in range(1, 8, 2)}}}}
""",
    "circus": """total_nb_channels = 9
radius = 100
channels = list(range(total_nb_channels - 1))
geometry = {c: [300 * (c % 2) + 15 * (c // 2 % 2), 15 * (c // 4)] for c in channels}
channel_groups = {1: {'channels': channels, 'graph': [], 'geometry': geometry}}
""",
    "local": f"channel_groups = {{g: dict(channels=range(g, 8, 2), geometry={SQUARE}) for g in (0, 1)}}",
    "bare": "channel_groups = {}\nfor g in range(2):\n    channel_groups.update({g: {'channels': range(g, 8, 2)}})",
    "mixed": f"channel_groups = dict(a=dict(channels=[0, 2, 4, 6]), b=dict(channels=[1, 3, 5, 7], geometry={SQUARE}))",
    "numpy": """import itertools
import numpy as np
def shank(first, pitch=20.):
    channels = np.arange(first, 8, 2, dtype=int)
    places = np.zeros((4, 3))
    places[:, 1] += pitch * np.arange(len(channels))
    places[::2, 2] = np.sqrt(np.array([25, 36]).astype(np.float64)).mean(axis=0)
    graph = list(itertools.combinations(channels.tolist(), 2))
    return {'channels': channels, 'graph': graph, 'geometry': {c: tuple(p) for c, p in zip(channels, places)}}
channel_groups, n = {}, 0
while True:
    channel_groups[f'shank{n}' + str(n)] = shank(n)
    n += 1
    if not 0 <= n < 2:
        break
""",
}


def groups_of(path, names=None):
    recording = lay_out(bare_stream(len(names) if names else 9, names).keep_electrodes(), path, None).recording
    found = find_groups(recording.get_num_channels(), *layout_of(recording))
    return [recording.channel_ids[group.channels].tolist() for group in found]


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_prb_file_gives_all_its_groups(tmp_path, name):
    (tmp_path / "probe.prb").write_text(PROGRAMS[name], "utf-8")
    assert groups_of(tmp_path / "probe.prb") == EVEN_AND_ODD


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_prb_file_as_editors_save_it(tmp_path, encoding):
    (tmp_path / "probe.prb").write_text(PROGRAMS["continued"], encoding, newline="\r\n")
    assert read_probe(tmp_path / "probe.prb").places[5].tolist() == [300, 30, 0]


def test_a_probe_counts_the_streams_channels_or_else_its_electrodes(tmp_path):
    names = ["a", "EMG", "b", "c"]
    for channels in ([0, 2, 3], [0, 1, 2]):
        (tmp_path / "probe.prb").write_text(f"channel_groups = {{0: {{'channels': {channels}}}}}")
        assert groups_of(tmp_path / "probe.prb", names) == [["a", "b", "c"]]


def test_probeinterfaces_files_with_local_coordinates(tmp_path):
    probes = probeinterface.ProbeGroup()
    for channels in EVEN_AND_ODD:
        (probe := probeinterface.generate_tetrode()).set_device_channel_indices(channels)
        probes.add_probe(probe)
    for write in (probeinterface.write_probeinterface, probeinterface.write_prb):
        write(tmp_path / "probe", probes)
        assert groups_of(tmp_path / "probe") == EVEN_AND_ODD


@given(order=st.permutations(range(9)), form=st.sampled_from(["row", "column", "hdf5", "json"]))
def test_kilosorts_maps_in_any_order(tmp_path_factory, order, form):
    channels, path = np.array(order), tmp_path_factory.getbasetemp() / "map"
    x, y, shanks = 40.0 * (channels % 2), 10.0 * channels, 1.0 + channels % 2
    fields = {"chanMap": channels + 1.0, "xcoords": x, "ycoords": y, "kcoords": shanks, "connected": channels < 8}
    if form == "json":
        fields = {"chanMap": channels, "xc": x, "yc": y, "kcoords": shanks - 1}
        path.write_text(json.dumps({key: values[channels < 8].tolist() for key, values in fields.items()}))
    elif form == "hdf5":
        with h5py.File(path, "w", userblock_size=512) as file:
            file.update({key: values[None].astype(float) for key, values in fields.items()})
        path.write_bytes(b"MATLAB 7.3" + path.read_bytes()[10:])
    else:
        savemat(path, fields, appendmat=False, oned_as=form)
    wiring = read_probe(path)
    assert groups_of(path) == EVEN_AND_ODD and np.array_equal(wiring.places[:, 1], 10 * wiring.channels)


@pytest.mark.parametrize(
    "line",
    [
        "import os",
        "open('written', 'w')",
        "x = ().__class__",
        "x = np.load('a.npy')",
        "x = np.zeros(3).tofile('written')",
        "x = '%99999999999d' % 1",
        "class A: pass",
        "x = (",
        "x = undefined",
        "while True: pass",
        "x = 9 ** 9 ** 9",
        "x = [0] * 10 ** 12",
        "x = np.int64(10 ** 12) * [0]",
        "x = list(range(10 ** 12))",
        "x = np.zeros((10 ** 6, 10 ** 6))",
        "x = np.arange(3000)[:, None] * np.arange(3000)",
        "x = np.tile([1], [10 ** 6, 10 ** 6])",
        "x = np.zeros(9, 'U999999999')",
        "x = np.zeros(9, (None, 10 ** 8))",
        "x = np.ones(9).astype(('float', 10 ** 8))",
        "x = np.zeros(0).reshape(999, 999, 999, 0).tolist()",
        "f = lambda: f(); f()",
        "for _ in range(99): a = [a, a]; a == a",
        "for _ in range(99): a += a",
    ],
)
def test_what_cannot_be_evaluated_is_refused_by_line(tmp_path, monkeypatch, line):
    monkeypatch.setattr(prb_library, "MAX_STEPS", 20_000)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="^line 2: "):
        prb.evaluate(f"a = [1]\n{line}\n")
    assert not list(tmp_path.iterdir())


def _longer(inner):
    forms = [f"({{}} {sign} {{}})" for sign in ("+", "-", "*", "//", "%", "<", "==", "and", "or", "in")]
    forms += ["[{}, {}]", "{}[{}]", "[i + {} for i in {}]", "max({}, {})", "({} if {} else 1)", "sum({}, {})"]
    forms += ["{{{}: {}}}", "{}[::{}]", "(lambda a: a * {})({})", "(0 < {} <= {})"]
    return st.builds(str.format, st.sampled_from(forms), inner, inner)


@settings(max_examples=200)
@given(st.recursive(st.sampled_from(["0", "2", "(-3)", "1.5", "a", "[4, 5]", "list(range(3))"]), _longer, max_leaves=5))
@pytest.mark.filterwarnings("ignore::SyntaxWarning")
def test_an_expression_is_what_python_makes_of_it(expression):
    program, names = f"a = 7\nx = {expression}", {}
    try:
        exec(program, names)
    except (TypeError, ValueError, LookupError, ZeroDivisionError):
        with pytest.raises(ValueError, match="^line 2"):
            prb.evaluate(program)
    else:
        assert prb.evaluate(program)["x"] == names["x"]


@settings(max_examples=100)
@given(name=st.sampled_from([*PROGRAMS][:5]), place=st.integers(0, 300), damage=st.text("09-.,:[]{}'x \n", max_size=2))
def test_a_damaged_file_is_a_wiring_or_is_refused(tmp_path_factory, name, place, damage):
    text, path = PROGRAMS[name], tmp_path_factory.getbasetemp() / "damaged.prb"
    path.write_text(text[: place % len(text)] + damage + text[place % len(text) + 1 :], "utf-8")
    try:
        channels = sum(groups_of(path), [])
    except ValueError as error:
        assert "damaged.prb" in str(error)
    else:
        assert 0 < len(channels) == len(set(channels))
