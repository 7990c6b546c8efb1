"""Kernels work with plain Numba, and their cache follows the source."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import spikeinterface_nss

PACKAGE = Path(spikeinterface_nss.__file__).parent
PRODUCT = """
import numpy as np
from spikeinterface_nss.learning.model.features import multiply
left, right = np.arange(8.0).reshape(2, 4), np.arange(64.0).reshape(4, 16)
print(np.array_equal(multiply(left, right), left @ right))
"""
#: What a later release of Numba might do to its private steps.
CHANGES = {
    "a module is gone": "import sys; sys.modules['spikeinterface_nss._kernels.shortcuts'] = None",
    "a step fails": """
from spikeinterface_nss._kernels import shortcuts
def fail(*_): raise AttributeError("no such step")
shortcuts._new_library = fail
""",
}


def run(program, cache, cwd=None, **variables):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)} | variables
    done = subprocess.run([sys.executable, "-c", program], env=environment, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@pytest.mark.parametrize("change", CHANGES)
def test_kernels_compile_when_numbas_private_steps_have_changed(change, tmp_path):
    assert run(CHANGES[change] + PRODUCT, tmp_path) == "True"


@pytest.mark.slow
def test_plain_numba_gives_the_same_spikes(tmp_path):
    program = """
import hashlib
from benchmarks import scenarios
from spikeinterface_nss import OnlineSorter
case = scenarios.make("tetrode", 10, seconds=20)
spikes = OnlineSorter(case.fs, 4, case.positions).process(case.traces)
print(len(spikes), hashlib.sha256(spikes[["sample_index", "unit_id"]].astype("i8,i8")).hexdigest())
"""
    plain = run(program, tmp_path, PACKAGE.parent, NSS_PLAIN_NUMBA="1")
    usual = run(program, os.environ.get("NUMBA_CACHE_DIR", ""), PACKAGE.parent, NSS_PLAIN_NUMBA="0")
    assert plain == usual and int(plain.split()[0]) > 100


def test_a_kernel_is_compiled_again_when_a_file_that_it_imports_changes(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / PACKAGE.name, ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / PACKAGE.name / "kernel.py").write_text(
        "from ._kernels import kernel\nfrom .constant import VALUE\n\n@kernel\ndef value():\n    return VALUE\n"
    )
    found = []
    for value in "1", "22":
        (tmp_path / PACKAGE.name / "constant.py").write_text(f"VALUE = {value}\n")
        found.append(run("from spikeinterface_nss.kernel import value; print(value())", tmp_path / "cache", tmp_path))
    assert found == ["1", "22"] and len(list((tmp_path / "cache").rglob("*value*.nbi"))) == 2
