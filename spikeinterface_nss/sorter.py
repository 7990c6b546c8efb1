"""The SpikeInterface adapter. Importing it registers the sorter as "nss"."""

import shutil
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting, NumpySorting, get_global_job_kwargs, load
from spikeinterface.sorters import sorterlist
from spikeinterface.sorters.basesorter import BaseSorter

from ._version import __version__
from .parameters import DECLARATIONS, check_params
from .readers.origin import origin_of, paths_of
from .readers.streams import GROUPS_CHOSEN, in_ranges, names_of, other_channels
from .storage.folder import OUTPUT_FOLDER, RECORDING_FILE, is_logged_as_done, write_log, write_params
from .storage.lock import locked

if TYPE_CHECKING:
    from .engine.model import Model
    from .frontend.intake import Sampling
    from .pipeline import Protocol
    from .storage.result import Result

SHIFTER = "PhaseShiftRecording"
#: An annotation by which the command gives a recording's Protocol, as a dict of lists.
PROTOCOL = "nss_protocol"


class Job(NamedTuple):
    """A sort that has been checked, and can begin."""

    whole: BaseRecording
    electrodes: BaseRecording  # the channels to sort
    model: "Model"
    protocol: "Protocol"
    stimuli: Any  # the parameter, as JSON can hold it


class NSSSorter(BaseSorter):
    """The Neuromorphic Sparse Sorter. Call it as ``run_sorter("nss", recording)``."""

    sorter_name = "nss"
    requires_locations = False
    handle_multi_segment = True
    sorter_description = (
        "The Neuromorphic Sparse Sorter (Mélot et al. 2025): a two-layer sparse-coding network with graded spikes "
        "that learns as the data arrives. It runs on a CPU, offline or live. "
        "Beside its settings it takes stimuli=, whose artefact it subtracts: rows of (start_s, stop_s) on the "
        "recording's clock, a table of those, or a TTL line."
    )
    _default_params = {name: item.default for name, item in DECLARATIONS.items()}
    _params_description = {name: f"{item.description} It is {item.allowed}." for name, item in DECLARATIONS.items()}
    # SpikeInterface hands the steps of a run nothing but the folder, so the recording waits here between them.
    _waiting: dict[Path, "Job"] = {}

    @classmethod
    def is_installed(cls) -> bool:
        return True

    @classmethod
    def get_sorter_version(cls) -> str:
        return __version__

    @classmethod
    def initialize_folder(cls, recording: Any, output_folder: Any, verbose: bool, remove_existing_folder: bool) -> Path:
        """Unlike the base class, this takes recordings that exist only in memory, and writes no pickle."""
        if not isinstance(recording, BaseRecording):
            raise ValueError(f"recording must be a SpikeInterface recording, not {type(recording).__name__}.")
        folder = Path("nss_output" if output_folder is None else output_folder).absolute()
        if folder.exists():
            if not remove_existing_folder:
                raise ValueError(f"Folder {folder} already exists. Name another, or pass remove_existing_folder=True.")
            if any(path.resolve().is_relative_to(folder.resolve()) for path in paths_of(recording)):
                raise ValueError(f"Folder {folder} holds the recording itself, so it cannot be replaced. Name another.")
            shutil.rmtree(folder)
        (folder / "sorter_output").mkdir(parents=True)
        return folder

    @classmethod
    def set_params_to_folder(cls, recording: Any, output_folder: Any, new_params: Any, verbose: bool) -> dict[str, Any]:
        """Check everything that can be checked before a sample is read. A refusal leaves no folder behind."""
        folder = Path(output_folder)
        try:
            job = job_of(recording, new_params)
        except BaseException:
            if not any(path.is_file() for path in folder.rglob("*")):
                shutil.rmtree(folder, ignore_errors=True)
            raise
        cls._waiting[folder.absolute()] = job
        return write_params(folder, job.model.settings, stimuli=job.stimuli)

    @classmethod
    def _setup_recording(cls, recording: Any, sorter_output_folder: Path, params: Any, verbose: bool) -> None:
        """Note where the recording is, for `si.load(folder)` and `nss report`. One in memory has to be copied."""
        folder = sorter_output_folder.parent
        try:
            if not recording.check_serializability("json"):
                jobs = {"n_jobs": 1, "progress_bar": False, "chunk_memory": "64M"}  # each chunk costs a full collection
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", ".*not serializable")
                    recording = recording.save(folder=folder / "recording", verbose=False, **jobs)
            recording.dump(folder / RECORDING_FILE, relative_to=folder)
        except BaseException:
            cls._waiting.pop(folder.absolute(), None)
            raise

    @classmethod
    def load_recording_from_folder(cls, output_folder: Any, with_warnings: bool = False) -> BaseRecording | None:
        try:
            return load(Path(output_folder) / RECORDING_FILE, base_folder=output_folder)
        except Exception as error:  # the sorting must still open after its recording has moved
            if with_warnings:
                warnings.warn(f"The recording of {output_folder} could not be opened: {error}", stacklevel=2)
            return None

    @classmethod
    def _run_from_folder(cls, sorter_output_folder: Path, params: dict[str, Any], verbose: bool) -> None:
        with locked(sorter_output_folder):
            cls._sort_into(sorter_output_folder, params)

    @classmethod
    def _sort_into(cls, sorter_output_folder: Path, params: dict[str, Any]) -> None:
        from .engine.offline.checkpointing import forget_checkpoint
        from .pipeline import sort_recording
        from .storage import model as model_file
        from .storage import result as result_file

        folder = sorter_output_folder.parent
        job = cls._waiting.pop(folder.absolute(), None) or job_of(
            load(folder / RECORDING_FILE, base_folder=folder), params
        )
        whole, recording, model, protocol, _ = job

        names = list(names_of(recording).values())
        result = sort_recording(
            model, recording.get_traces, lengths_of(recording), names, sorter_output_folder, protocol
        )
        result.sampling_frequency = float(recording.sampling_frequency)
        result.start_times_s = [float(recording.get_start_time(index)) for index in range(len(result.num_samples))]
        result.channel_ids = whole.channel_ids.tolist()
        result.origin = origin_of(whole)
        if recording is not whole:
            result.channels = whole.ids_to_indices(recording.channel_ids).tolist()
            result.units["peak_channel"] = np.array(result.channels)[result.units["peak_channel"]]
        model.save(sorter_output_folder / model_file.FILE_NAME)
        result.save(sorter_output_folder / result_file.FILE_NAME)  # last, because it marks the run as finished
        forget_checkpoint(sorter_output_folder)

    @classmethod
    def _get_result_from_folder(cls, sorter_output_folder: Any) -> BaseSorting:
        from .storage.result import Result

        return sorting_of(Result.load(sorter_output_folder))


def resume(recording: BaseRecording, folder: Path, params: dict[str, Any]) -> BaseSorting:
    """Go on with the sort in ``folder``, which must be of this recording and these settings. It may have finished."""
    from .engine.offline.checkpointing import forget_checkpoint
    from .engine.offline.fingerprint import FingerprintReader
    from .engine.offline.source import check_signal, check_source, source_of
    from .storage.result import FILE_NAME

    job = job_of(recording, params)
    electrodes = job.electrodes
    model = job.model
    output = folder / OUTPUT_FOLDER
    lengths = lengths_of(electrodes)
    with locked(output):
        check_source(output, source_of(model, electrodes.get_traces, lengths, job.protocol.description()))
        if (output / FILE_NAME).exists():
            check_signal(output, FingerprintReader(electrodes.get_traces, lengths), model.num_channels)
            forget_checkpoint(output)
            if not is_logged_as_done(folder):
                write_log(folder)
        else:
            NSSSorter._waiting[folder.absolute()] = job
            NSSSorter.run_from_folder(folder.absolute(), raise_error=True, verbose=False)
    return NSSSorter.get_result_from_folder(folder.absolute())


def sorting_of(result: "Result") -> BaseSorting:
    spikes = np.zeros(len(result.spikes), [("sample_index", "i8"), ("unit_index", "i8"), ("segment_index", "i8")])
    spikes["sample_index"] = result.spikes["sample_index"]
    spikes["segment_index"] = result.spikes["segment_index"]
    spikes["unit_index"] = np.searchsorted(result.units["unit_id"], result.spikes["unit_id"])
    spikes = spikes[np.lexsort((spikes["unit_index"], spikes["sample_index"], spikes["segment_index"]))]
    sorting = NumpySorting(spikes, result.sampling_frequency, result.units["unit_id"].copy())
    while sorting.get_num_segments() < len(result.num_samples):  # it counts only segments up to the last spike
        sorting.add_sorting_segment(
            type(sorting._sorting_segments[0])(spikes, sorting.get_num_segments(), sorting.unit_ids)
        )
    for segment, start in zip(sorting._sorting_segments, result.start_times_s):
        segment._t_start = start
    for table in result.units, *([result.stimulation.responses] if result.stimulation else []):
        for name in table.dtype.names or ():
            if name != "unit_id":
                sorting.set_property(name, table[name].copy())
    if result.channel_ids is not None:
        sorting.set_property("peak_channel_id", np.array(result.channel_ids)[result.units["peak_channel"]])
    return sorting


def layout_of(recording: BaseRecording) -> tuple[Any, Any]:
    """Channel locations in µm and group labels, as `OnlineSorter` takes them. Each may be None."""
    from .frontend.layout import Shanks

    locations = recording.get_property("location")
    groups = recording.get_property("group")
    chosen = recording.get_annotation(GROUPS_CHOSEN)
    if chosen is None and (groups is None or recording.get_annotation("split_by_property") == "group"):
        chosen = False
    if not recording.has_probe():
        return locations, groups if chosen or (chosen is None and set(groups.tolist()) != {0}) else Shanks(groups)
    count = recording.get_num_channels()
    probes = recording.get_probes()
    locations = np.zeros((count, 3))
    shanks = np.zeros(count, object)
    for index, probe in enumerate(probes):
        wired = probe.device_channel_indices >= 0
        channels = probe.device_channel_indices[wired]
        scale = {"um": 1.0, "mm": 1e3, "m": 1e6}[probe.si_units]
        locations[channels, : probe.ndim] = scale * probe.contact_positions[wired]
        ids = [""] * len(wired) if probe.shank_ids is None else probe.shank_ids
        shanks[channels] = [f"{index}/{shank}" for shank in np.asarray(ids)[wired]]
    shank = np.unique(shanks.astype(str), return_inverse=True)[1]
    if chosen is None:
        chosen = not any(_is_default(groups, parts) for parts in (shank, [name.split("/")[0] for name in shanks]))
    if not chosen and (groups is None or len(np.unique(groups)) == 1):
        return locations, Shanks(shank if shank.any() or groups is None else groups)
    if not chosen:
        locations[:, 2] += 1e4 * shank  # far apart, so that two shanks within one group are still sorted apart
    return locations, groups if chosen else Shanks(groups)


def _is_default(groups: Any, parts: Any) -> bool:
    """Whether ``groups`` are what `set_probe` leaves: a number for each of the ``parts``, or 0 for only one."""
    labels = np.unique(groups)
    same = len(labels) == len(set(parts)) == len(set(zip(groups.tolist(), parts)))
    return same and labels.dtype.kind in "iu" and (len(labels) > 1 or labels[0] == 0)


def lengths_of(recording: BaseRecording) -> list[int]:
    return [int(recording.get_num_samples(segment)) for segment in range(recording.get_num_segments())]


def sampling_of(recording: BaseRecording) -> "Sampling":
    """SpikeInterface's ``phase_shift`` leaves the property in place, though it has undone the shifts."""
    from .frontend.intake import Sampling

    shifts = recording.get_property("inter_sample_shift")
    if shifts is None or _is_shifted(recording):
        shifts = np.zeros(recording.get_num_channels())
    return Sampling(recording.get_property("gain_to_uV"), shifts)


def _is_shifted(item: Any) -> bool:
    if isinstance(item, dict | list | tuple):
        return any(map(_is_shifted, item.values() if isinstance(item, dict) else item))
    if not isinstance(item, BaseRecording):
        return False
    history = Path(item._kwargs.get("folder_path") or "") / "provenance.json"  # of a saved recording
    saved = "folder_path" in item._kwargs and history.is_file() and SHIFTER.encode() in history.read_bytes()
    return saved or type(item).__name__ == SHIFTER or _is_shifted(item._kwargs)


def job_of(recording: BaseRecording, params: dict[str, Any]) -> Job:
    from .pipeline import Protocol

    electrodes, model = start_model(recording, {name: value for name, value in params.items() if name != "stimuli"})
    noted = recording.get_annotation(PROTOCOL) or {}
    protocol = Protocol(**{name: np.array(rows, np.int64).reshape(-1, 3) for name, rows in noted.items()})
    stimuli = params.get("stimuli")
    if stimuli is not None:
        from .readers.stimuli import plain_form, stimuli_of

        stimuli = plain_form(stimuli, recording)
        protocol = protocol._replace(stimuli=stimuli_of(stimuli, recording))
    return Job(recording, electrodes, model, protocol, stimuli)


def start_model(recording: BaseRecording, params: dict[str, Any]) -> tuple[BaseRecording, "Model"]:
    """The channels to sort, and their model. All are sorted if none is an electrode, or if a saved model has all."""
    from .engine.model import Model

    others = other_channels(recording)
    path = check_params(params).get("model")
    count = recording.get_num_channels()
    if 0 < len(others) < count and (path is None or Model.load(path).num_channels != count):
        names = in_ranges(name for key, name in names_of(recording).items() if key in others)
        warnings.warn(f"These channels are taken to be no electrodes, and are not sorted: {names}.", stacklevel=2)
        recording = recording.remove_channels(list(others))
    return recording, _new_model(recording, params)


def _new_model(recording: BaseRecording, params: dict[str, Any]) -> "Model":
    jobs = get_global_job_kwargs()
    values = check_params(params)
    if not sum(lengths_of(recording)):
        raise ValueError("The recording has no samples.")
    from spikeinterface.core.job_tools import fix_job_kwargs

    from .engine.model import Model

    if values.get("n_jobs") is None:
        values["n_jobs"] = fix_job_kwargs({"n_jobs": jobs["n_jobs"]})["n_jobs"]
    if values.get("progress_bar") is None:
        values["progress_bar"] = bool(jobs["progress_bar"])
    return Model.start(
        recording.sampling_frequency,
        recording.get_num_channels(),
        *layout_of(recording),
        values,
        sampling_of(recording),
    )


sorterlist.sorter_dict["nss"] = NSSSorter
sorterlist.sorter_full_list[:] = [item for item in sorterlist.sorter_full_list if item.sorter_name != "nss"]
sorterlist.sorter_full_list.append(NSSSorter)
