"""The paper's network against the same equations in NumPy."""

import timeit

import numpy as np

from benchmarks import reference
from benchmarks.store import Row
from benchmarks.studies.peers.workspace import saved_case
from benchmarks.study import Context
from spikeinterface_nss.engine.model import Model
from spikeinterface_nss.engine.offline.run import feed_recording
from spikeinterface_nss.network import dictionary
from spikeinterface_nss.network.lca import Dynamics
from spikeinterface_nss.presets.paper import Paper


def network(context: Context, task: str) -> Row:
    """On the waveforms of a `paper` recording, with the dictionaries that were learned from it."""
    case = saved_case(context, "paper", 0).case
    model = Model.start(case.fs, 4, None, None, {"preset": "paper"})
    output = feed_recording(model, lambda _, start, stop: case.traces[start:stop], [len(case.traces)], tap=True)
    engine, dynamics = model.engines[0], Dynamics.of("tdq", 2, 0.05, 0.03, int(task.split()[1]))
    assert isinstance(engine, Paper)
    net, rng, learns = engine.network, np.random.default_rng(0), task.startswith("learning")
    batches = np.array([row for *_, row in output.inputs[-320:]]).reshape(20, dictionary.BATCH, -1)
    weights = net.weights

    def plain() -> None:
        for batch in batches:
            codes1, codes2, _ = reference.infer(weights, dynamics, batch)
            for atoms, inputs, codes in (
                ((weights.atoms, batch, codes1), (net.atoms2, codes1, codes2)) if learns else ()
            ):
                noise = dictionary.NOISE_SD * rng.standard_normal(atoms.shape, np.float32)
                reference.inhibition(reference.update(atoms, inputs, codes, 0.01, noise, atoms is net.atoms2))

    def ours() -> None:
        for batch in batches:
            net.learn(batch, dynamics, 0.01) if learns else net.infer(batch, dynamics)

    slow, fast = (1e6 * min(timeit.repeat(work, number=1, repeat=9)) / 320 for work in (plain, ours))
    return {"NumPy (µs)": slow, "engine (µs)": fast, "ratio": slow / fast}
