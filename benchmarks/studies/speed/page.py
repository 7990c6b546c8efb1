"""What the report costs, beside the sort that it shows."""

import tempfile
import time
from pathlib import Path

from benchmarks import browser
from benchmarks.store import Row
from benchmarks.studies.speed.timing import case_for, warm
from benchmarks.study import Context


def report(context: Context, dataset: str) -> Row:
    from spikeinterface.sorters import run_sorter

    from spikeinterface_nss.report.page import write_report

    recording = case_for(context, dataset).recording
    warm(context, dataset)
    with tempfile.TemporaryDirectory(dir=context.work) as name:
        folder, path, began = Path(name) / "sorter", Path(name) / "report.html", time.perf_counter()
        units = run_sorter("nss", recording, folder=folder, n_jobs=2).get_num_units()
        sorted_at = time.perf_counter()
        write_report(folder, path, dataset)
        row = {"units": units, "sort (s)": sorted_at - began, "report (s)": time.perf_counter() - sorted_at}
        opening = browser.evaluate(path, "document.body.offsetHeight; return performance.now()") / 1e3
        return row | {"size (MB)": path.stat().st_size / 1e6, "opens in (s)": opening}
