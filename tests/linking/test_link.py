"""`link_units` and `nss link`, on recordings with a known truth."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import spike_rigs

from benchmarks import scenarios
from spikeinterface_nss import link_units
from spikeinterface_nss.linking.folders import read_folders
from spikeinterface_nss.linking.implant import link_implant
from spikeinterface_nss.storage.result import Result

FORMATS = Path(__file__).parents[1] / "formats"


def folders_of(days):
    return [day.folder for day in days]


def ids_of(table):
    return dict(zip(zip(table["recording"], table["unit_id"]), table["neuron_id"]))


def ids_by_neuron(table, days):
    ids = ids_of(table)
    found = {}
    for day in days:
        for neuron, unit_id in day.units.items():
            found.setdefault(neuron, set()).add(ids[day.folder.name, unit_id])
    return found


def read(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_neuron_has_one_id_through_an_absence_a_dead_wire_and_another_gain(days):
    assert [len(day.units) for day in days] == [5, 5, 5]
    table = link_units(folders_of(days))
    assert list(table) == ["neuron_id", "recording", "unit_id", "probability", "by"]
    assert sorted(map(tuple, ids_by_neuron(table, days).values())) == [(index,) for index in range(6)]
    are_first = ~table["neuron_id"].duplicated()
    assert table["probability"][are_first].isna().all()
    assert (table["probability"][~are_first] > 0.9).all()
    assert set(table["by"]) == {"nss"}


def test_another_animal_is_not_linked_and_parts_no_neuron(days, stranger):
    with pytest.warns(UserWarning, match="No neuron of other_rat"):
        table = link_units([days[0].folder, stranger.folder, days[2].folder])
    is_other = table["recording"] == "other_rat"
    assert not set(table["neuron_id"][is_other]) & set(table["neuron_id"][~is_other])
    assert all(len(ids) == 1 for ids in ids_by_neuron(table, days[::2]).values())


@pytest.mark.parametrize(("first", "in_doubt"), [([0, 1], {0, 5}), ([1, 2], set()), ([0, 2], set()), ([2], set())])
def test_adding_a_day_anywhere_renumbers_no_neuron(days, first, in_doubt):
    """Without the third day, it is a toss-up whether neuron 5 on three wires is neuron 0."""
    before = link_units([days[index].folder for index in first])
    after = link_units(folders_of(days), fixed=before)
    assert ids_of(before).items() <= ids_of(after).items()
    assert {neuron for neuron, ids in ids_by_neuron(after, days).items() if len(ids) > 1} <= in_doubt
    assert after["neuron_id"].nunique() == 6


def test_the_linker_follows_a_users_rows(days):
    first, second, third = (day.folder.name for day in days)
    rows = [(70, first, days[0].units[0]), (80, 7, days[1].units[1]), (-1, third, days[2].units[2])]
    table = link_units(folders_of(days), fixed=pd.DataFrame(rows, columns=["neuron_id", "recording", "unit_id"]))
    found = ids_by_neuron(table, days)
    assert found[0] == {70} and found[1] == {80} and -1 in found[2] and len(found[2]) == 2
    assert table["recording"][table["by"] == "user"].tolist() == [third, first, second]


def test_a_correction_survives_a_spreadsheet_and_a_new_day(days, nss):
    assert nss("link", *folders_of(days[:2]), "-o", "rat")[0] == 0
    rows = read("rat/neurons.csv")
    moved, displaced = (
        next(row for row in rows if row["recording"] == "007" and row["unit_id"] == str(days[1].units[neuron]))
        for neuron in (5, 4)
    )
    moved["neuron_id"] = displaced["neuron_id"]
    mangled = {"007": "7", "2026-01-05": "05.01.2026"}
    with open("rat/neurons.csv", "w", newline="", encoding="utf-8-sig") as file:
        writer = csv.DictWriter(file, list(moved)[::-1], delimiter=";")
        writer.writeheader()
        for row in rows[::-1]:
            writer.writerow(
                row | {"recording": mangled[row["recording"]], "probability": row["probability"].replace(".", ",")}
            )

    for _ in range(2):
        code, printed = nss("link", *folders_of(days), "-o", "rat")
        assert code == 0 and "Warning" not in printed
        after = {(row["recording"], row["unit_id"]): row for row in read("rat/neurons.csv")}
        assert len(after) == 15 and {name for name, _ in after} == {"2026-01-05", "007", "'=third"}
        for row in rows:
            found = after[row["recording"], row["unit_id"]]
            assert (found["neuron_id"] == row["neuron_id"]) == (row is not displaced)
            assert found["by"] == ("user" if row is moved else "nss")


@pytest.mark.parametrize("by", ["nss", "user"])
def test_a_row_whose_unit_id_was_changed_means_that_unit(days, nss, by):
    nss("link", *folders_of(days[::2]), "-o", "rat")
    table = pd.read_csv("rat/neurons.csv")
    pair = [days[0].units[0], days[0].units[1]]
    are_swapped = (table["recording"] == "2026-01-05") & table["unit_id"].isin(pair)
    table.loc[are_swapped, "unit_id"] = sum(pair) - table["unit_id"]
    table.loc[are_swapped, "by"] = by
    table.to_csv("rat/neurons.csv", index=False)
    for _ in range(2):
        nss("link", *folders_of(days[::2]), "-o", "rat")
        after = pd.read_csv("rat/neurons.csv")
        assert ids_of(after) == ids_of(table) and (after["by"] == "user").equals(are_swapped)


def test_units_that_were_only_renumbered_keep_their_neurons(days, nss):
    folder = shutil.copytree(days[0].folder, Path("monday"))
    nss("link", folder, days[2].folder, "-o", "rat")
    before = pd.read_csv("rat/neurons.csv")
    spikes = Result.load(folder).spikes
    write_phy(folder / "phy", spikes["sample_index"], spikes["unit_id"] + 1, noise=999)
    nss("link", folder / "phy", days[2].folder, "-o", "rat")
    assert pd.read_csv("rat/neurons.csv").drop(columns="unit_id").equals(before.drop(columns="unit_id"))


def test_a_link_that_the_linker_makes_to_a_users_row_is_not_called_certain(days, nss):
    nss("link", days[1].folder, "-o", "rat")
    table = pd.read_csv("rat/neurons.csv")
    table.assign(neuron_id=table["neuron_id"] + 100).to_csv("rat/neurons.csv", index=False)
    expected = link_units(folders_of(days[:2]))["probability"].min()
    assert expected < 0.99
    for _ in range(2):
        nss("link", *folders_of(days[:2]), "-o", "rat")
        after = pd.read_csv("rat/neurons.csv")
        assert after["probability"].min() == pytest.approx(expected, abs=1e-3)
        assert (after["by"] == "user").sum() == 5


def test_a_new_day_alone_is_refused_since_its_new_ids_would_stand(days, nss):
    nss("link", days[0].folder, "-o", "rat")
    before = read("rat/neurons.csv")
    code, printed = nss("link", days[2].folder, "-o", "rat")
    assert code == 1 and "name their folders too" in printed and read("rat/neurons.csv") == before


def test_a_column_that_the_user_adds_is_kept(days, nss):
    nss("link", days[0].folder, "-o", "rat")
    table = pd.read_csv("rat/neurons.csv")
    table.insert(1, "cell type", [f"place, field {unit_id}" for unit_id in table["unit_id"]])
    table.to_csv("rat/neurons.csv", index=False, sep=";")
    nss("link", *folders_of(days[::2]), "-o", "rat")
    for row in read("rat/neurons.csv"):
        assert row["cell type"] == (f"place, field {row['unit_id']}" if row["recording"] == "2026-01-05" else "")


def test_the_rows_of_a_day_that_is_left_out_stay(days, nss):
    nss("link", *folders_of(days), "-o", "rat")
    before = read("rat/neurons.csv")
    assert "No folder was given for the rows of 007" in nss("link", *folders_of(days[::2]), "-o", "rat")[1]
    nss("link", *folders_of(days), "-o", "rat")
    assert read("rat/neurons.csv") == before


def test_a_folder_that_was_sorted_again_is_linked_anew(days, nss):
    shutil.copytree(days[0].folder, "monday")
    shutil.copytree(days[1].folder, "tuesday")
    nss("link", "monday", "tuesday", "-o", "rat")
    shutil.rmtree("tuesday")
    shutil.copytree(days[2].folder, "tuesday")
    assert "5 units of tuesday no longer have the spikes" in nss("link", "monday", "tuesday", "-o", "rat")[1]
    ids = ids_of(pd.read_csv("rat/neurons.csv"))
    assert all(ids["monday", days[0].units[neuron]] == ids["tuesday", days[2].units[neuron]] for neuron in range(4))


def write_phy(folder, samples, clusters, noise):
    folder.mkdir()
    np.save(folder / "spike_times.npy", samples)
    np.save(folder / "spike_clusters.npy", clusters)
    (folder / "params.py").write_text("sample_rate = 20000.0\n")
    (folder / "cluster_info.tsv").write_text(f"cluster_id\tgroup\n{noise}\tnoise\n")


def test_a_curated_folder_is_linked_under_phys_ids(days, tmp_path):
    folder = shutil.copytree(days[0].folder, tmp_path / "monday")
    spikes = Result.load(folder).spikes
    is_large = spikes["amplitude"] > np.median(spikes["amplitude"][spikes["unit_id"] == days[0].units[1]])
    clusters = np.where(is_large & (spikes["unit_id"] == days[0].units[1]), 99, spikes["unit_id"] + 40)
    write_phy(folder / "phy", spikes["sample_index"], clusters, noise=40 + days[0].units[2])
    ids = ids_of(link_units([folder / "phy", days[2].folder]))
    assert ("monday", 40 + days[0].units[2]) not in ids
    assert all(ids["monday", 40 + days[0].units[neuron]] == ids["=third", days[2].units[neuron]] for neuron in (0, 3))

    templates = read_folders([folder / "phy"])[0].templates
    large, small = (np.abs(templates[cluster].waveform).max() for cluster in (99, 40 + days[0].units[1]))
    assert 1.02 < large / small < 1.3
    with pytest.warns(UserWarning, match="To link it as curated"):
        link_units([folder])
    np.save(folder / "phy" / "spike_times.npy", spikes["sample_index"] + 1)
    with pytest.raises(ValueError, match="has other spikes"):
        link_units([folder / "phy"])


def test_a_few_spikes_that_were_split_off_do_not_vie_with_their_unit(days, tmp_path):
    folder = shutil.copytree(days[0].folder, tmp_path / "monday")
    spikes = Result.load(folder).spikes
    clusters = spikes["unit_id"].copy()
    clusters[np.flatnonzero(clusters == days[0].units[0])[:3]] = 99
    write_phy(folder / "phy", spikes["sample_index"], clusters, noise=days[0].units[2])
    table = link_units([folder / "phy", days[2].folder])
    ids = ids_of(table)
    assert list(ids.values()).count(ids["monday", 99]) == 1
    assert table["probability"][table["neuron_id"] == ids["monday", days[0].units[0]]].max() > 0.9


@pytest.mark.slow
def test_spike_files_are_linked(days, nss):
    for name, day in ("first", days[0]), ("second", days[2]):
        waveforms, times_s, _ = spike_rigs.cut(day.case)
        assert nss("sort", spike_rigs.axona(Path(f"{name}_rig"), waveforms, times_s), "-o", name)[0] == 0
    table = link_units(["first", "second"])
    neurons = {}
    for name, day in ("first", days[0]), ("second", days[2]):
        spikes = Result.load(name).spikes
        truth = day.case.units[day.case.frames.searchsorted(spikes["sample_index"] - 1)]
        neurons |= {(name, unit): np.median(truth[spikes["unit_id"] == unit]) for unit in set(spikes["unit_id"])}
    table["neuron"] = [neurons[key] for key in ids_of(table)]
    assert table["probability"].count() >= 3 and table.groupby("neuron_id")["neuron"].nunique().max() == 1


@pytest.mark.slow
def test_the_shift_of_a_probe_is_found(record, sort_day, tmp_path):
    probe = scenarios._two_columns(24)
    shifts_um = 0, 31, -20
    days = [
        sort_day(record(range(day, 14 + day), day, positions=probe, shift_um=shift_um), tmp_path / str(day))
        for day, shift_um in enumerate(shifts_um)
    ]
    implant = link_implant(folders_of(days))
    assert [recording.shift_um for recording in implant.recordings] == pytest.approx(shifts_um, abs=3)
    found = list(ids_by_neuron(implant.table, days).values())
    assert sum(map(len, found)) == len(set.union(*found)) <= len(found) + 1


@pytest.mark.parametrize("name", ["v2/live", "v2/moving", "v3/sorted"])
def test_a_folder_of_an_earlier_release_is_linked(name, tmp_path):
    copy = shutil.copytree(FORMATS / name, tmp_path / "a" / Path(name).name)
    table = link_units([FORMATS / name, copy])
    assert table["recording"].unique().tolist() == [name, f"a/{copy.name}"]
    assert set(table["unit_id"]) == set(Result.load(copy).units["unit_id"])
    assert (table.groupby("neuron_id")["unit_id"].agg(["nunique", "count"]) == [1, 2]).all(axis=None)


def test_bad_input_gets_one_sentence_and_writes_nothing(days, nss):
    Path("empty").mkdir()
    for arguments, words in [
        (["nowhere"], "is no folder"),
        (["empty"], "holds no result.npz"),
        ([FORMATS / "v1" / "sorted"], "holds no model.nss"),
        ([days[0].folder] * 2, "named twice"),
    ]:
        code, printed = nss("link", *arguments, "-o", "rat")
        assert code == 1 and words in printed and not Path("rat").exists()
    with pytest.raises(ValueError, match="list of folders"):
        link_units(days[0].folder)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("1,007,999,1", "no such unit"),
        ("x,007,0,1", "Line 2 .* 'x'"),
        ("-5,007,0,1", "-1 for no neuron"),
        ("1,007,0,1\n2,007,0,1", "both neuron 1 and neuron 2"),
        ("1,007,0,2", "Upgrade"),
        ("1,05/01/26,0,1", "05/01/26, which is none of"),
    ],
)
def test_a_wrong_row_is_named(days, tmp_path, rows, words):
    (tmp_path / "neurons.csv").write_text(f"neuron_id,recording,unit_id,version\n{rows}\n")
    with pytest.raises(ValueError, match=words):
        link_units(folders_of(days), fixed=tmp_path)
