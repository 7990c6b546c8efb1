"""Runs Lava in a process group of its own, with a time limit: an error inside Lava hangs it and leaves orphans."""

import importlib.util
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, overload

import numpy as np

from .._kernels import Array
from .._windows import kill_with_children
from ..network.streaming.dynamics import Activity
from ..network.streaming.plasticity import PlasticWeights
from ..storage.chip import write_networks
from ..storage.container import PathLike
from .chip import ChipNetwork
from .files import load
from .integer import Run, checked_inputs, simulate
from .stream import StreamNetwork, StreamRun

#: The default time limit allows this long for Lava to start.
START_S = 120.0
#: It allows this long for each step, which takes under a tenth of it.
STEP_S = 0.1
STREAM_STEP_S = 1.0  # it has over a hundred connections, each a process
SYNAPSE_S = 2e-5  # and more on each step for each synapse with a delay, which Lava sorts by delay anew
ADVICE = """Lava is not installed{reason}. From a clone of spikeinterface-nss, run:
    python3.10 -m venv .venv-lava
    .venv-lava/bin/pip install ".[lava]"
and use .venv-lava/bin/python. The integer model, loihi.simulate, needs no Lava."""


def require_lava() -> None:
    if sys.version_info[:2] != (3, 10):
        raise ImportError(
            ADVICE.format(reason=f" for this Python: it needs 3.10, and this is {sys.version.split()[0]}")
        )
    if importlib.util.find_spec("lava") is None:
        raise ImportError(ADVICE.format(reason=""))


@overload
def run_lava(network: ChipNetwork, inputs: Any, *, timeout_s: float | None = None) -> Run: ...
@overload
def run_lava(network: StreamNetwork, inputs: Any, *, timeout_s: float | None = None) -> StreamRun: ...
def run_lava(network: ChipNetwork | StreamNetwork, inputs: Any, *, timeout_s: float | None = None) -> Run | StreamRun:
    """Run ``inputs`` that the network has encoded in Lava's fixed-point simulation, and record every spike."""
    require_lava()
    values = network.checked_inputs(inputs) if isinstance(network, StreamNetwork) else checked_inputs(network, inputs)
    expected = simulate(network, values, record=not len(values))  # Lava would wrap an overflow in silence
    if not len(values):
        return expected
    if isinstance(network, StreamNetwork):
        row_s = STREAM_STEP_S + SYNAPSE_S * len(network.circuit.forward.source)
        *trains, drive, offsets = _run_apart(network, values, row_s, timeout_s)
        return network.read(Activity(*trains), PlasticWeights(drive, offsets))
    spikes1, spikes2, potentials = _run_apart(network, values, STEP_S * network.steps, timeout_s)
    return Run.of(network, spikes1, spikes2, potentials, record=True)


def label_waveforms(
    path: PathLike, waveforms: Any, sampling_frequency: float, *, network: int = 0, timeout_s: float | None = None
) -> Array:
    """The unit id of each snippet (spikes, samples, channels), or -1, from an export run in Lava."""
    networks = load(path)
    if not 0 <= network < len(networks):
        raise ValueError(f"network={network} is not allowed: {path} holds networks 0 to {len(networks) - 1}.")
    chosen = networks[network]
    if isinstance(chosen, StreamNetwork):
        raise ValueError(f"{path} holds streaming networks, which take traces: use encode_traces and run_lava.")
    return run_lava(chosen, chosen.encode(waveforms, sampling_frequency), timeout_s=timeout_s).labels


def _run_apart(network: Any, inputs: Array, row_s: float, timeout_s: float | None) -> list[Array]:
    with tempfile.TemporaryDirectory(prefix="nss-lava-") as name:
        folder = Path(name)
        write_networks(folder / "network.npz", [network])
        np.save(folder / "inputs.npy", inputs)
        _run_child(folder, START_S + row_s * len(inputs) if timeout_s is None else timeout_s)
        with np.load(folder / "outputs.npz") as outputs:
            return list(outputs.values())


def _run_child(folder: Path, limit: float) -> None:
    command = [sys.executable, "-m", f"{__package__}.child", str(folder)]
    with (
        open(folder / "log.txt", "wb") as log,
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=log, stderr=log, start_new_session=True) as child,
    ):
        try:
            child.wait(limit)
        except subprocess.TimeoutExpired:
            raise TimeoutError(f"Lava did not finish in {limit:g} s, and was stopped. {_log(folder)}") from None
        finally:
            kill_with_children(child.pid)
    if child.returncode:
        raise RuntimeError(f"Lava failed with exit code {child.returncode}. {_log(folder)}")


def _log(folder: Path) -> str:
    return (folder / "log.txt").read_text("utf-8", errors="replace")[-2000:]
