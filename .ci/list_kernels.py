"""Writes the list of kernels that are compiled ahead. With --check, it fails if that list is out of date."""

import json
import subprocess
import sys
import warnings
from contextlib import suppress

import numpy as np
from numba.core.dispatcher import Dispatcher

from spikeinterface_nss._kernels.ahead import LIST_FILE, USES, listed_kernels
from spikeinterface_nss._kernels.signatures import describe, type_of
from spikeinterface_nss.engine.model import Model
from spikeinterface_nss.engine.online import warmup
from spikeinterface_nss.pipeline import sort_recording


def run(use: str) -> None:
    places = warmup.PROBE if "probe" in use else warmup.TETRODE
    if "live" in use:
        warmup.warm_up("adaptive", dense="probe" in use)
        return
    traces = np.tile(warmup.made_up_traces(places), (3, 1)).astype(np.int16)
    model = Model.start(warmup.RATE, len(places), places, None, {"n_jobs": 1, "progress_bar": False})
    sort_recording(model, lambda _, start, stop: traces[start:stop], [len(traces)], range(len(places)))
    warmup.load_rare_kernels()


def print_kernels(use: str) -> None:
    """Those that Python calls, in order. Each that is called first comes through this method of Numba's."""
    compile_for_args = Dispatcher._compile_for_args

    def noting(kernel: Dispatcher, *args: object) -> object:
        known = len(kernel.signatures)
        result = compile_for_args(kernel, *args)
        package, _, module = kernel.py_func.__module__.partition(".")
        is_ours = package == "spikeinterface_nss" and kernel.py_func.__name__ != "<lambda>"
        for signature in kernel.signatures[known:] if is_ours else ():
            with suppress(KeyError):  # an ArgumentTable has no name, so the few kernels that take one are left out
                entry = [f"{module}.{kernel.py_func.__name__}", [describe(kind) for kind in signature]]
                sys.stdout.write(json.dumps(entry) + "\n")
        return result

    Dispatcher._compile_for_args = noting
    warnings.simplefilter("ignore")
    run(use)


def found_kernels() -> list[dict]:
    kernels: dict[str, dict] = {}
    for use in USES:
        output = subprocess.run([sys.executable, __file__, use], stdout=subprocess.PIPE, check=True).stdout
        for name, signature in map(json.loads, output.splitlines()):
            kernel = kernels.setdefault(name, {"name": name, "uses": [], "signatures": []})
            kernel["uses"] += [use] * (use not in kernel["uses"])
            kernel["signatures"] += [signature] * (signature not in kernel["signatures"])
    return list(kernels.values())


def outdated(kernels: list[dict]) -> list[str]:
    """Whether a rare kernel is reached may depend on the processor, so one that is on only one list is no fault."""
    listed = {kernel["name"]: type_of(kernel["signatures"]) for kernel in listed_kernels()}
    shared = [kernel for kernel in kernels if kernel["name"] in listed]
    return [
        kernel["name"]
        for kernel in shared
        if not any(own in listed[kernel["name"]] for own in type_of(kernel["signatures"]))
    ]


if __name__ == "__main__":
    if sys.argv[1:] == ["--check"]:
        names = outdated(found_kernels())
        sys.exit(f"Run .ci/list_kernels.py, since the arguments have changed of: {', '.join(names)}" if names else 0)
    elif sys.argv[1:]:
        print_kernels(sys.argv[1])
    else:
        LIST_FILE.write_text("[\n" + ",\n".join(map(json.dumps, found_kernels())) + "\n]\n")
