"""LSL looks for streams by multicast and broadcast, unless it is told otherwise before it is first used."""

import os
import uuid

import pytest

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
