"""The process in which a batch sorts one recording, as ``nss sort --resume`` would. Its argument is the job's order."""

import faulthandler
import itertools
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from datetime import datetime
from pathlib import Path

from ..batch.jobs import Job
from ..batch.options import Options, stamp_of_inputs, stamp_of_options
from ..batch.summary import Summary, summary_of
from ..batch.table import REPORT_FILE
from ..engine.model import Model
from ..readers.origin import paths_of
from ..readers.spike_files.trials import SpikeFiles
from ..readers.streams import Stream, describe_left_out
from ..sorter import job_of
from ..storage.folder import LOG_FILE, OUTPUT_FOLDER, PARAMS_FILE, RECORDING_FILE, remove
from ..storage.lock import locked
from ..storage.model import FILE_NAME as MODEL_FILE
from ..storage.result import FILE_NAME as RESULT_FILE
from ..storage.result import Result
from .resuming import CannotResume
from .sorting import Outputs, Reading, Request, hearing, sort_opened
from .terminal import EXPECTED_ERRORS, note, say, sentence_of, set_up_streams

#: How often the job looks whether it is still wanted, or whether an earlier one has ended.
LOOK_S = 0.5


def main(order_file: Path) -> None:
    for name in "SIGINT", "SIGBREAK":  # they reach the batch too, which decides
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    faulthandler.enable()
    set_up_streams()
    job = Job.at(order_file)
    threading.Thread(target=_end_when_withdrawn, args=(job,), daemon=True).start()
    say(f"== {datetime.now():%Y-%m-%d %H:%M:%S}, process {os.getpid()}")
    with _after_earlier_jobs(job):
        job.write_summary(do_job(job))


def do_job(job: Job) -> Summary:
    with hearing() as heard:
        try:
            summary = _sort(job, heard)
        except Exception as error:
            traceback.print_exc()
            is_expected = isinstance(error, EXPECTED_ERRORS)
            summary = Summary(error=sentence_of(error) if is_expected else f"{type(error).__name__}: {error}")
    return replace(summary, warnings=list(dict.fromkeys([*heard, *summary.warnings])))


def _end_when_withdrawn(job: Job) -> None:
    """Every file is whole at any moment. A network disk may fail to answer, which is no reason to stop."""
    while True:
        try:
            if not job.is_wanted:
                os._exit(130)
        except OSError as error:
            note(f"The job's order cannot be seen: {error}")
        time.sleep(LOOK_S)


@contextmanager
def _after_earlier_jobs(job: Job) -> Iterator[None]:
    """One that has been withdrawn may take a moment to notice."""
    with ExitStack() as stack:
        while True:
            try:
                stack.enter_context(locked(job.folder))
                break
            except BlockingIOError:
                time.sleep(LOOK_S)
        yield


def _sort(job: Job, heard: list[str]) -> Summary:
    path, options = job.read_order()
    folder = job.sorter_folder
    request = _request_of(options)
    opened = request.reading.open(path)
    of_reading = list(heard)
    inputs = list(dict.fromkeys(map(str, [path, *_paths_read(opened)])))
    inputs_stamp = stamp_of_inputs(inputs, job.root)
    options_stamp = stamp_of_options(options)
    try:
        sort_opened([path], [opened], folder, request, of_reading)
    except CannotResume as error:
        if isinstance(opened, Stream):
            job_of(opened.recording, options.params)  # settings that do not fit must cost no earlier result
        note(str(error))
        heard += _make_way(folder)
        sort_opened([path], [opened], folder, request, of_reading)
    model = Model.load(folder)
    return replace(
        summary_of(Result.load(folder), model.num_channels, len(model.groups)),
        left_out=[*filter(None, [describe_left_out(opened)] if isinstance(opened, Stream) else []), *opened.skipped],
        inputs=inputs,
        inputs_stamp=inputs_stamp,
        options_stamp=options_stamp,
        outputs=_outputs_of(options),
    )


def _request_of(options: Options) -> Request:
    probe = options.files.get("--probe")
    reading = Reading(
        options.format, options.stream, options.rate, options.channels, options.dtype, probe, options.group_size
    )
    outputs = Outputs(options.report, options.phy, options.analyzer, options.nwb, options.files.get("--nwb-metadata"))
    return Request(reading, options.blank_ttl, options.stimuli, options.params, outputs, resume=True)


def _paths_read(opened: Stream | SpikeFiles) -> list[Path]:
    if isinstance(opened, Stream):
        return [*opened.files, *paths_of(opened.recording)]
    return [electrode.path for electrode in opened.electrodes]


def _outputs_of(options: Options) -> list[str]:
    names = [f"{OUTPUT_FOLDER}/{RESULT_FILE}", f"{OUTPUT_FOLDER}/{MODEL_FILE}", *[REPORT_FILE] * options.report]
    exports = [kind for kind in ("phy", "analyzer", "nwb") if getattr(options, kind)]
    if exports:
        from ..report.exports import NAMES

        names += [NAMES[kind] for kind in exports]
    return names


def _make_way(folder: Path) -> list[str]:
    """An unfinished sort is deleted. Anything else may hold the user's work, and is renamed, with a warning.

    It stays at the same depth, since it names its recording by a relative path.
    """
    is_finished = (folder / OUTPUT_FOLDER / RESULT_FILE).exists()
    ours = {OUTPUT_FOLDER, LOG_FILE, PARAMS_FILE, RECORDING_FILE}
    if not is_finished and folder.is_dir() and ours.issuperset(os.listdir(folder)):
        remove(folder)
        return []
    names = (folder.with_name(f"{folder.name}.earlier{number}") for number in itertools.count(1))
    kept = next(name for name in names if not name.exists())
    folder.rename(kept)
    return [f"The earlier sort did not fit this recording or these settings. It is kept as {kept.name}."]


if __name__ == "__main__":
    main(Path(sys.argv[1]))
