"""``nss-model``: what a sorter knows, and where its stream stands."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from .._kernels import Array
from ..curation.reasons import BY_CODE, Reason
from ..frontend.intake import Intake
from ..frontend.layout import MAX_CHANNELS, Group
from ..parameters import Settings, check_params, check_rate
from ..presets import Engine
from ..presets.parts import Event
from . import model_v1, model_v2, model_v3, names
from .container import FileError, PathLike, find_file, read_archive, write_archive, write_later
from .engines import read_engine, sections_of
from .journal import SPIKE
from .names import attributes_of, columns_of, records_of, rows_of, section_of

FORMAT = "nss-model"
VERSION = 4
FILE_NAME = "model.nss"


@dataclass
class ModelState:
    """One engine for each group of channels. Unit i of group g has the number i × groups + g."""

    settings: Settings
    sampling_frequency: float
    num_channels: int
    groups: list[Group]
    engines: list[Engine]
    offsets: Array | None = None  # (channels,): taken from samples that are too wide for float32
    received: int = 0  # samples
    origin: int = 0  # the sample after the last flush
    events: list[Event] = field(default_factory=list)  # the recent ones
    intake: Intake = field(default_factory=Intake)
    adopted_ids: Array | None = None  # by that number: the user's id in its place, or -1
    first_new_id: int = 0  # is added to all other numbers
    doubts: dict[int, Reason] = field(default_factory=dict)  # by id: units that other groups fire with
    recent_spikes: Array = field(default_factory=lambda: np.zeros(0, SPIKE))  # of a stream, by which that is seen


def write_model(path: PathLike, state: ModelState) -> None:
    write_archive(path, FORMAT, VERSION, content_of(state))


def write_model_later(path: PathLike, state: ModelState) -> Callable[[], None]:
    """Copy the state now; what this returns writes it."""
    return write_later(path, FORMAT, VERSION, content_of(state))


def read_model(path: PathLike) -> ModelState:
    """A model file of any version, or the one in a sorter folder."""
    path = find_file(path, FILE_NAME)
    version, content = read_archive(path, FORMAT, VERSION)
    try:
        for migrate in (model_v1.migrate, model_v2.migrate, model_v3.migrate)[max(version, 1) - 1 :]:
            content = migrate(content)
        return state_of(content)
    except (TypeError, KeyError, IndexError, AttributeError, ValueError) as error:
        raise FileError(f"Cannot load {path}: it is not a valid model ({error}).") from None


def content_of(state: ModelState) -> dict[str, Any]:
    knowledge, streams = zip(*(sections_of(engine, state.settings) for engine in state.engines))
    stream = section_of(state, names.STREAM) | {
        "events": columns_of(state.events, names.EVENTS),
        "groups": streams,
        "recent_spikes": columns_of(state.recent_spikes, names.RECENT_SPIKES),
    }
    return section_of(state, names.SORTER) | {
        "settings": asdict(replace(state.settings, model=None, n_jobs=None, progress_bar=None)),
        "intake": section_of(state.intake, names.INTAKE),
        "groups": [section_of(group, names.GROUP) | known for group, known in zip(state.groups, knowledge)],
        "doubts": {"id": list(state.doubts), "reason": [reason.code for reason in state.doubts.values()]},
        "stream": stream,
    }


def state_of(content: dict[str, Any]) -> ModelState:
    settings = Settings(**check_params(content["settings"]))
    stream = content["stream"]
    state = ModelState(
        settings,
        groups=[Group(**attributes_of(group, names.GROUP)) for group in content["groups"]],
        engines=[],
        events=[Event(**row) for row in rows_of(stream["events"], names.EVENTS)],
        intake=Intake(**attributes_of(content.get("intake", {}), names.INTAKE)),
        **attributes_of(content, names.SORTER),
        **attributes_of(stream, names.STREAM),
    )
    doubts = content.get("doubts")
    if doubts:
        state.doubts = {int(unit): BY_CODE[code] for unit, code in zip(doubts["id"], doubts["reason"], strict=True)}
    recent = stream.get("recent_spikes")
    if recent:
        state.recent_spikes = records_of(recent, names.RECENT_SPIKES, SPIKE)
    check_rate(state.sampling_frequency)
    channels = np.sort(np.concatenate([group.channels for group in state.groups]))
    if state.num_channels > MAX_CHANNELS or not np.array_equal(channels, np.arange(state.num_channels)):
        raise ValueError(f"its groups do not hold its {state.num_channels} channels")
    parts = zip(state.groups, content["groups"], stream["groups"], strict=True)
    state.engines = [read_engine(settings, *part) for part in parts]
    return state
