"""The integer models against the host, and against Lava. No chip is involved.

Networks for snippets are trained on 60 s and then frozen. The streaming network gets whole recordings.
"""

import importlib.util
import tempfile
import time
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from benchmarks import datasets, energy, scenarios
from benchmarks.running import case_of, score, snippets_of, sort
from benchmarks.store import Row
from benchmarks.studies.accuracy import NEURONS
from benchmarks.study import Context
from benchmarks.sweep import SEEDS, Sweep, study
from spikeinterface_nss import OnlineSorter, loihi, sort_waveforms
from spikeinterface_nss.engine.model import Model
from spikeinterface_nss.frontend.inputs import network_inputs
from spikeinterface_nss.network.lca import respond, synaptic_operations

RATE = 10_000
STREAMED = ("paper", "TS2", "tetrode", "collisions", "wire", "probe32")
SPIKING = list(NEURONS)[:-1]
SETTLED_S = 60  # a causal run is scored from here on
HOUR_S, LAST_S = 3600, 600
TEN_SEEDS = tuple(range(10))
#: The paper's Table 3, measured on Loihi 2: µJ and ms for a waveform. Its TS1 is not published; `paper` imitates it.
TABLE_3 = {
    "paper": dict(zip(SPIKING, [(1.01, 0.19), (1.93, 0.28), (2.26, 0.33), (4.07, 0.34), (4.96, 0.34)])),
    "TR1": dict(zip(SPIKING, [(1.54, 0.19), (1.76, 0.25), (2.24, 0.26), (3.30, 0.27), (4.68, 0.27)])),
}
PAPER_STEPS = 32  # for a waveform, by the paper's text


def _run(context: Context, dataset: str, seed: int, training: dict, exports: list[dict]) -> tuple[float, list[Row]]:
    """The floating-point network's F1, and a row for each export."""
    snippets, split_s, rows = snippets_of(context, dataset, seed), 15 if context.quick else 60, []
    early = snippets.frames < split_s * RATE
    with tempfile.TemporaryDirectory() as folder:
        model = Path(folder) / "model.nss"
        sort_waveforms(snippets.waveforms[early], snippets.frames[early], RATE, seed=seed, save_model=model, **training)
        ((real,),) = Model.load(model).networks()
        inputs = network_inputs(real.front_end, snippets.waveforms, RATE)
        winners = respond(real.weights, real.dynamics, inputs, real.sizes[2]).winners
        for options in exports:
            (network,) = loihi.export(model, Path(folder) / "chip.npz", **options)
            run = loihi.simulate(network, network.encode(snippets.waveforms, RATE))
            operations = synaptic_operations(run.spike_counts[~early], *network.sizes[1:]).mean()
            activity = {"spikes": run.spike_counts[~early].sum(axis=1).mean(), "operations": operations}
            rows.append({"f1": snippets.f1(run.labels, split_s).mean(), **activity, **loihi.cost(network)})
    return snippets.f1(np.where(winners < 0, -1, real.unit_ids[winners]), split_s).mean(), rows


def weights(context: Context, dataset: str, preset: str, seed: int) -> Row:
    real, (twelve, eight) = _run(context, dataset, seed, {"preset": preset}, [{"weight_bits": 12}, {"weight_bits": 8}])
    sizes = {name: twelve[name] for name in ("neurons", "synapses", "bytes", "neurocores")}
    return {"floating point": real, "12-bit weights": twelve["f1"], "8-bit weights": eight["f1"], **sizes}


def neurons(context: Context, dataset: str, preset: str, neuron: str, seed: int) -> Row:
    """As for the paper's Table 3: trained with 8-bit spikes, and run with each neuron."""
    row = _each_neuron(context, dataset, preset, seed)[neuron]
    return {name: row[name] for name in ("f1", "spikes", "operations")}


@lru_cache(maxsize=len(SEEDS))
def _each_neuron(context: Context, dataset: str, preset: str, seed: int) -> dict[str, Row]:
    rows = _run(context, dataset, seed, {"preset": preset, "bit_width": 8}, [NEURONS[name] for name in SPIKING])[1]
    return dict(zip(SPIKING, rows))


def backends(context: Context, dataset: str, seed: int) -> Row:
    case, row = case_of(context, dataset, seed), {}
    for backend in ("host", "chip"):
        row[backend] = score(case, sort(case, backend=backend)[1])["f1"]
        if dataset != "probe32" or seed == 0:
            spikes = sort(case, backend=backend, causal=True)[1]
            row[f"{backend}, causal"] = score(case, spikes, 0 if context.quick else SETTLED_S)["f1"]
    return row | {"difference": row["chip"] - row["host"]}


@lru_cache(maxsize=len(SEEDS))
def _learned(context: Context, dataset: str, seed: int) -> Model:
    return sort(case_of(context, dataset, seed))[0]


def _exported(model: Model, **options: int) -> loihi.StreamNetwork:
    with tempfile.TemporaryDirectory() as folder:
        model.save(path := Path(folder) / "model.nss")
        return loihi.export(path, Path(folder) / "chip.npz", network="stream", **options)[0]


def bits(context: Context, dataset: str, bit_width: int, seed: int) -> Row:
    case, network = case_of(context, dataset, seed), _exported(_learned(context, dataset, seed), bit_width=bit_width)
    run = loihi.simulate(network, inputs := network.encode_traces(case.traces))
    return {
        "f1": scenarios.score(case, run.sample_indices, run.labels)["f1"],
        "active": run.spike_counts.white.mean() / len(inputs),
        "operations": loihi.cost(network, inputs[: len(inputs) // 8])["operations_per_s"] / 1e6,
    }


def operations(context: Context, dataset: str, seed: int) -> Row:
    case = case_of(context, dataset, seed)
    model, spikes = sort(case)
    run = loihi.simulate(network := _exported(model), inputs := network.encode_traces(case.traces))
    cost = loihi.cost(network, inputs)
    ours, theirs = cost["operations_per_s"], cost["paper"]["operations_per_s"]
    f1s = {"host F1": score(case, spikes)["f1"], "chip F1": scenarios.score(case, run.sample_indices, run.labels)["f1"]}
    return f1s | {"M operations/s": ours / 1e6, "the paper's network": theirs / 1e6, "ratio": ours / theirs}


def _by_itself(model: Model, case: scenarios.Case, start_s: float, learn: bool) -> tuple[np.ndarray, np.ndarray]:
    """The spikes of an export that is switched on at ``start_s``."""
    network, start = _exported(model, learn=learn), round(start_s * case.fs)
    run = loihi.simulate(network, network.encode_traces(case.traces[start:]))
    return run.sample_indices + start, run.labels


def drift(context: Context, seed: int) -> Row:
    case, start_s = case_of(context, "drift", seed), 10 if context.quick else SETTLED_S
    model, row = sort(case, start_s)[0], {}
    for name, learn in ("frozen", False), ("learning", True):
        frames, labels = _by_itself(model, case, start_s, learn)
        row[name] = scenarios.score(case, frames, labels, start_s)["f1"]
    row["candidates"] = len(np.setdiff1d(labels, model.present_ids()))
    live, offline = (score(case, sort(case, causal=causal)[1], start_s)["f1"] for causal in (True, False))
    return row | {"host, live": live, "host, offline": offline}


def still(context: Context, seed: int) -> Row:
    """A takeover is a unit whose spikes at the end are mostly of another neuron than with the weights frozen."""
    seconds, last_s, start_s = (30, 10, 10) if context.quick else (HOUR_S + SETTLED_S, LAST_S, SETTLED_S)
    case, row, owners = scenarios.make("tetrode", seed, seconds=seconds), {}, []
    model = sort(case, start_s)[0]
    for name, learn in ("frozen", False), ("learning", True):
        frames, labels = _by_itself(model, case, start_s, learn)
        for part, first_s in ("first", start_s), ("last", seconds - last_s):
            true, found = (np.abs(own / case.fs - first_s - last_s / 2) < last_s / 2 for own in (case.frames, frames))
            f1s = scenarios.f1_per_unit(case.frames[true], case.units[true], frames[found], labels[found], case.fs)
            row[f"{name}, {part}"] = f1s.mean()
        neurons = [case.frames[true & (case.units == neuron)] for neuron in np.unique(case.units)]
        trains = {unit: frames[found & (labels == unit)] for unit in np.unique(labels[found])}
        owners.append({u: np.argmax([scenarios.coincidences(own, t, 8) for own in neurons]) for u, t in trains.items()})
    return row | {"takeovers": sum(owners[1].get(unit) != neuron for unit, neuron in owners[0].items())}


def table_3(context: Context, dataset: str, neuron: str) -> Row:
    snippets, split_s = snippets_of(context, dataset, 0), 15 if context.quick else 60
    early = snippets.frames < split_s * RATE
    with tempfile.TemporaryDirectory() as folder:
        training = {"preset": "paper", "bit_width": 8, "save_model": (model := Path(folder) / "model.nss")}
        sort_waveforms(snippets.waveforms[early], snippets.frames[early], RATE, **training)
        (network,) = loihi.export(model, Path(folder) / "chip.npz", **NEURONS[neuron])
    network = replace(network, steps=PAPER_STEPS)
    estimated = energy.of_snippets(network, network.encode(snippets.waveforms[~early][:500], RATE))
    return dict(
        zip(("µJ, estimated", "ms, estimated", "µJ, measured", "ms, measured"), (*estimated, *TABLE_3[dataset][neuron]))
    )


def power(context: Context, dataset: str, learn: bool) -> Row:
    case, network = case_of(context, dataset, 0), _exported(_learned(context, dataset, 0), learn=learn)
    joules, times = energy.of_stream(network, network.encode_traces(case.traces[: round(5 * case.fs)]))
    rate, neurons = network.front_end["rate"], loihi.cost(network)["neurons"]
    return {
        "µW a channel": joules.mean() * rate / len(network.channels),
        "of which updating neurons": energy.NEURON.pj * neurons / 1e6 / joules.mean(),
        "µs a step": times.mean(),
        "longest step, µs": times.max(),
    }


def stream_cost(context: Context, dataset: str) -> Row:
    case, model = case_of(context, dataset, 0), _learned(context, dataset, 0)
    network = _exported(model)
    inputs = network.encode_traces(case.traces[: round(20 * case.fs)])
    cost, began = loihi.cost(network, inputs), time.process_time()
    loihi.simulate(network, inputs)
    speed = len(inputs) / network.front_end["rate"] / (time.process_time() - began)
    return {name: cost[name] for name in ("neurons", "synapses", "neurocores")} | {
        "units": len(network.unit_ids),
        "M operations/s": cost["operations_per_s"] / 1e6,
        "as estimated": network.operations_per_s / 1e6,
        "× real time": speed,
        "latest label, ms": _latest_label_ms(model, case),
    }


def _latest_label_ms(model: Model, case: scenarios.Case) -> float:
    """From a trough to the sample on which its label comes, when two seconds are fed one sample at a time."""
    with tempfile.TemporaryDirectory() as folder:
        model.save(path := Path(folder) / "model.nss")
        sorter = OnlineSorter(case.fs, case.traces.shape[1], model=path, learn=False, backend="chip")
    start, traces = round(10 * case.fs), np.array(case.traces[: round(12 * case.fs)])
    sorter.process(traces[:start])
    delays = [now - sorter.process(traces[now : now + 1])["sample_index"] for now in range(start, len(traces))]
    return 1e3 * np.concatenate(delays).max(initial=0) / case.fs


def lava(context: Context, dataset: str) -> Row:
    """Every message of every neuron, and every weight at the end, on a quarter of the recording's busiest second."""
    if importlib.util.find_spec("lava") is None:
        raise scenarios.MissingData("Lava is not installed")
    case = datasets.load(dataset, data=context.data)
    model, spikes = sort(case)
    network, second = _exported(model, learn=True), round(case.fs)
    start = np.bincount(spikes["sample_index"] // second).argmax() * second
    inputs = network.encode_traces(case.traces[start : start + second // (100 if context.quick else 4)])
    ours, theirs = loihi.simulate(network, inputs, record=True), loihi.run_lava(network, inputs)
    return {
        "steps": len(inputs),
        "messages": sum(map(np.count_nonzero, ours.trains)),
        "labels": len(ours.labels),
        "layer 2's spikes": ours.spike_counts.spikes[1].sum(),
        "lessons": ours.spike_counts.lessons[: len(network.unit_ids)].sum(),
        "differences": sum(
            np.count_nonzero(a != b) for a, b in zip((*ours.trains, *ours.weights), (*theirs.trains, *theirs.weights))
        ),
    }


_GRID = {"dataset": ("paper", "TS2", "TR1"), "preset": ("paper", "adaptive")}
STUDY = study(
    "loihi",
    "Accuracy and cost of the integer models.",
    [
        Sweep(
            name="loihi-backends",
            measure=backends,
            grid={"dataset": STREAMED, "seed": SEEDS},
            rows=["dataset"],
            formats={"host": "{:.3f}", "chip": "{:.3f}", "difference": "{:+.3f}"}
            | dict.fromkeys(("host, causal", "chip, causal"), "{:.3f}"),
        ),
        Sweep(
            name="loihi-operations",
            measure=operations,
            grid={"dataset": ("tetrode", "paper", "probe32"), "seed": TEN_SEEDS},
            rows=["dataset"],
            skip=lambda dataset, seed: dataset == "probe32" and seed not in SEEDS,
            formats=dict.fromkeys(("host F1", "chip F1"), "{:.3f}")
            | dict.fromkeys(("M operations/s", "the paper's network", "ratio"), "{:.2f}"),
        ),
        Sweep(
            name="loihi-drift",
            measure=drift,
            grid={"seed": TEN_SEEDS},
            rows=[],
            formats=dict.fromkeys(("frozen", "learning", "host, live", "host, offline"), "{:.3f}")
            | {"candidates": "{:.1f}"},
        ),
        Sweep(
            name="loihi-still",
            measure=still,
            grid={"seed": TEN_SEEDS},
            rows=[],
            formats={f"{name}, {part}": "{:.3f}" for name in ("frozen", "learning") for part in ("first", "last")}
            | {"takeovers": "{:.1f}"},
        ),
        Sweep(
            name="loihi-table3",
            measure=table_3,
            grid={"dataset": tuple(TABLE_3), "neuron": SPIKING},
            rows=["dataset", "neuron"],
            formats={f"{unit}, {kind}": "{:.2f}" for unit in ("µJ", "ms") for kind in ("estimated", "measured")},
        ),
        Sweep(
            name="loihi-power",
            measure=power,
            grid={"dataset": ("tetrode", "paper", "probe32"), "learn": (False, True)},
            rows=["dataset", "learn"],
            formats={"µW a channel": "{:.0f}", "of which updating neurons": "{:.0%}"}
            | dict.fromkeys(("µs a step", "longest step, µs"), "{:.1f}"),
        ),
        Sweep(
            name="loihi-bits",
            measure=bits,
            grid={"dataset": ("paper", "tetrode", "collisions"), "seed": SEEDS, "bit_width": (1, 2, 3, 4, 8)},
            rows=["dataset"],
            across="bit_width",
            formats={"f1": "{:.3f}", "active": "/ {:.0%}", "operations": "/ {:.1f}"},
        ),
        Sweep(
            name="loihi-cost",
            measure=stream_cost,
            grid={"dataset": ("tetrode", "wire", "paper", "probe32")},
            rows=["dataset"],
            formats=dict.fromkeys(("units", "neurons", "synapses", "neurocores"), "{:,.0f}")
            | dict.fromkeys(("M operations/s", "as estimated"), "{:.1f}")
            | {"× real time": "{:.0f}", "latest label, ms": "{:.1f}"},
        ),
        Sweep(
            name="loihi-lava",
            measure=lava,
            grid={"dataset": ("locust",)},
            rows=["dataset"],
            formats=dict.fromkeys(
                ("steps", "messages", "labels", "layer 2's spikes", "lessons", "differences"), "{:,.0f}"
            ),
        ),
        Sweep(
            name="loihi-weights",
            measure=weights,
            grid=_GRID | {"seed": SEEDS},
            rows=list(_GRID),
            formats=dict.fromkeys(("floating point", "12-bit weights", "8-bit weights"), "{:.3f}")
            | dict.fromkeys(("neurons", "synapses", "bytes", "neurocores"), "{:.0f}"),
        ),
        Sweep(
            name="loihi-neurons",
            measure=neurons,
            grid=_GRID | {"neuron": SPIKING, "seed": SEEDS},
            rows=list(_GRID),
            across="neuron",
            formats={"f1": "{:.3f}", "spikes": "/ {:.0f}", "operations": "/ {:.0f}"},
        ),
    ],
)
