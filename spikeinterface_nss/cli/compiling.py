"""``nss compile``"""

import time

from .terminal import note, say


def compile() -> None:
    """Compile the sorter for this computer now, on all cores, so that the first sort need not wait.

    Examples:
    nss compile
    """
    from .._kernels.ahead import compile_all

    note("Compiling. This takes about a minute on two cores.")
    began = time.monotonic()
    compile_all()
    say(f"Ready, after {time.monotonic() - began:.0f} s.")
