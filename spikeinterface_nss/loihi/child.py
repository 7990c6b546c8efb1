"""The program that ``run_lava`` starts."""

import os
import sys
import threading
from pathlib import Path

import numpy as np

from .._windows import kill_with_children
from .files import load


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)  # returns when the parent has gone
    kill_with_children(os.getpid())


def main(folder: Path) -> None:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    from . import processes
    from .processes import stream

    (network,) = load(folder / "network.npz")
    inputs = np.load(folder / "inputs.npy")
    if network.kind == "stream":
        trains, weights = stream.run_and_weigh(network, inputs)
        np.savez(folder / "outputs.npz", *trains, *weights)
    else:
        np.savez(folder / "outputs.npz", *processes.run(network, inputs))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
