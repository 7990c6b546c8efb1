"""A model, a stimulator and LSL, for the tests of a live run."""

import os
import uuid
from contextlib import closing

import numpy as np
import pytest

from benchmarks import servers

#: LSL looks for streams by multicast and broadcast, unless it is told otherwise before it is first used.
LOOPBACK = """
[ports]
IPv6 = disable
MulticastPort = {port}
BasePort = {base}
[multicast]
ResolveScope = machine
MachineAddresses = {{127.0.0.1}}
ListenAddress = 127.0.0.1
Interfaces = {{127.0.0.1}}
[lab]
KnownPeers = {{127.0.0.1}}
SessionID = {session}
[log]
level = -2
"""


@pytest.fixture(scope="session")
def pylsl(tmp_path_factory):
    port, path = 20_000 + os.getpid() % 200 * 40, tmp_path_factory.mktemp("lsl") / "lsl_api.cfg"
    path.write_text(LOOPBACK.format(port=port, base=port + 1, session=uuid.uuid4().hex))
    os.environ["LSLAPICFG"] = str(path)
    return pytest.importorskip("pylsl")


@pytest.fixture(scope="session")
def calibration(short, counts, sort, tmp_path_factory):
    """A model's path, and its busiest good unit."""
    (model, result), path = sort(short, counts), tmp_path_factory.mktemp("calibration") / "model.nss"
    model.save(path)
    good = result.units["unit_id"][result.units["quality"] == "good"]
    return path, int(good[np.bincount(result.spikes["unit_id"])[good].argmax()])


@pytest.fixture
def events():
    with closing(servers.NetworkEvents()) as server:
        yield server
