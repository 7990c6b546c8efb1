"""The sorter beside its last release, which is taken from the repository's history."""

import io
import subprocess
import tarfile
import tempfile
from pathlib import Path

from benchmarks.scenarios import MissingData
from benchmarks.store import Row
from benchmarks.studies.speed.timing import ROOT, recording_for, sort_apart
from benchmarks.study import Context

RELEASE = "ea45a6a"
#: The two take turns this many times, and the best time of each counts.
ROUNDS = 2


def against_release(context: Context, case: str) -> Row:
    """Each run has a new process, and is warmed by a sparse probe. A quick run has this code in the release's place."""
    recordings = [recording_for(context, name) for name in ("probe32", case.split(",")[0])]
    settings = {"n_jobs": 2 if "two threads" in case else 1}
    sources = [ROOT if context.quick else _release_source(context), ROOT]
    rounds = [
        [sort_apart(context, recordings, settings, PYTHONPATH=str(source)).last_sort_s for source in sources]
        for _ in range(1 if context.quick else ROUNDS)
    ]
    then, now = map(min, zip(*rounds))
    return {"release (s)": then, "now (s)": now, "speed ratio": then / now}


def first_call(context: Context, code: str) -> Row:
    """A tetrode in a new process with an empty numba cache, imports included."""
    recordings = [recording_for(context, "tetrode")]
    source = ROOT if code == "now" else _release_source(context)
    with tempfile.TemporaryDirectory(dir=context.work) as folder:
        variables = {"PYTHONPATH": str(source)} | ({} if context.quick else {"NUMBA_CACHE_DIR": folder})
        first, later = (sort_apart(context, recordings, {}, **variables).process_s for _ in range(2))
    return {"first (s)": first, "next process (s)": later, "compiling (s)": first - later}


def _release_source(context: Context) -> Path:
    folder = context.work / RELEASE
    if not folder.exists():
        archive = subprocess.run(["git", "archive", RELEASE, "spikeinterface_nss"], cwd=ROOT, capture_output=True)
        if archive.returncode:
            raise MissingData(f"the history lacks the commit {RELEASE}")
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder.with_suffix(".part"), filter="data")
        folder.with_suffix(".part").rename(folder)
    return folder
