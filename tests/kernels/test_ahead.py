"""Kernels are compiled by helper processes before they are called."""

import os
import subprocess
import sys

import pytest

from spikeinterface_nss._kernels.ahead import USES, listed_kernels
from spikeinterface_nss._kernels.signatures import describe, find, type_of

#: With only two small kernels on the list.
COMPILE = """
from spikeinterface_nss._kernels import ahead
kept = [kernel for kernel in ahead.listed_kernels() if kernel["name"].endswith(("._multiply", "._find_peak"))]
ahead.listed_kernels = lambda: kept
from spikeinterface_nss.cli import app
app(["compile"])
"""
CALL = """
import numpy as np
from spikeinterface_nss._kernels import compiling_s
from spikeinterface_nss.learning.model.features import features_of
features_of(np.ones((2, 32)))
print(compiling_s())
"""


def test_every_listed_kernel_exists_and_its_types_can_be_read():
    kernels = listed_kernels()
    assert {use for kernel in kernels for use in kernel["uses"]} == set(USES)
    for kernel in kernels:
        for signature in kernel["signatures"]:
            assert len(signature) == find(kernel["name"]).py_func.__code__.co_argcount, kernel["name"]
            kinds = [type_of(item) for item in signature]
            assert [type_of(describe(kind)) for kind in kinds] == kinds


@pytest.mark.slow
def test_after_nss_compile_a_new_process_compiles_nothing(tmp_path):
    def run(program):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, check=True).stdout

    assert run(COMPILE).startswith(b"Ready")
    assert float(run(CALL)) == 0
