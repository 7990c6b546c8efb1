"""Every setting, declared once with its default, range, unit and description."""

import difflib
import math
import numbers
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any

#: A lower sampling rate does not hold the spike band.
MIN_RATE_HZ = 7_000.0
#: A higher one is taken for a mistake.
MAX_RATE_HZ = 250_000.0
CHIP_BITS = 8  # the streaming network's spikes carry samples, and need more bits than an activation does


@dataclass(frozen=True)
class Declaration:
    """What a setting may be and what it means."""

    kind: type
    default: Any
    description: str
    limits: tuple[float, float] | None = None
    choices: tuple[str, ...] = ()
    unit: str = ""
    #: A saved model was learned with this value, and cannot be used with another.
    fixed_by_model: bool = False

    @property
    def allowed(self) -> str:
        if self.choices:
            text = "one of " + ", ".join(map(repr, self.choices))
        elif self.limits:
            noun = "an integer" if self.kind is int else "a number"
            text = f"{noun} from {self.limits[0]:.10g} to {self.limits[1]:.10g} {self.unit}".rstrip()
        else:
            text = "True or False" if self.kind is bool else "a path"
        return text + (", or None" if self.default is None else "")

    def checked(self, name: str, value: Any) -> Any:
        """The value as a plain Python object, or a ValueError that names the setting."""
        if value is None and self.default is None:
            return None
        plain = value.item() if getattr(value, "shape", None) == () else value
        if self.choices:
            valid = isinstance(plain, str) and plain in self.choices
        elif self.limits:
            number = numbers.Integral if self.kind is int else numbers.Real
            valid = isinstance(plain, number) and not isinstance(plain, bool)
            valid = valid and self.limits[0] <= plain <= self.limits[1]
        else:
            valid = isinstance(plain, bool if self.kind is bool else (str, os.PathLike))
        if not valid:
            raise ValueError(f"{name}={value!r} is not allowed: it must be {self.allowed}.")
        return os.path.abspath(plain) if self.kind is os.PathLike else self.kind(plain)


def _setting(kind: type, default: Any, description: str, **details: Any) -> Any:
    return field(default=default, metadata={"declaration": Declaration(kind, default, description, **details)})


@dataclass(frozen=True, kw_only=True)
class Settings:
    """A checked set of settings. Make one with ``Settings.from_params``."""

    preset: str = _setting(
        str, "adaptive", "'adaptive' whitens, matches and tracks units; 'paper' is the published method.",
        choices=("adaptive", "paper"), fixed_by_model=True,
    )  # fmt: skip
    causal: bool = _setting(bool, False, "Return exactly what a live run would have emitted, with no second pass.")
    model: str | None = _setting(os.PathLike, None, "A saved model or sorter folder to start from; unit ids are kept.")
    learn: bool = _setting(bool, True, "Keep learning. False freezes the model that `model` names.")
    backend: str = _setting(
        str, "host", "'host' finds spikes by template matching; 'chip' by a simulated Loihi 2 network.",
        choices=("host", "chip"),
    )  # fmt: skip
    motion: bool = _setting(
        bool, True, "Follow the probe's motion. Turn it off for a recording that has been corrected already."
    )
    min_quality: str = _setting(
        str, "mua", "The lowest quality of unit to return; 'noise' returns every template, artefacts too.",
        choices=("good", "mua", "noise"),
    )  # fmt: skip
    neuron: str = _setting(
        str, "tdq", "The network's neurons: 'tdq' sends spikes of a few bits, 'lif' is leaky integrate-and-fire, "
        "and 'continuous' does not spike.", choices=("tdq", "lif", "continuous"),
    )  # fmt: skip
    bit_width: int = _setting(
        int, 2, f"Bits in each graded spike of the 'tdq' neuron. With backend='chip' it is {CHIP_BITS} unless given.",
        limits=(1, 32), unit="bits",
    )  # fmt: skip
    detect_threshold: float = _setting(
        float, 5.0, "Paper preset: the detection threshold. Adaptive preset: the threshold for starting new units.",
        limits=(2, 50), unit="noise levels",
    )  # fmt: skip
    peak_sign: str = _setting(
        str, "auto", "Which way spikes point. With 'auto', the adaptive preset takes both, "
        "and the paper preset chooses from the data.", choices=("auto", "neg", "pos", "both"),
    )  # fmt: skip
    freq_min: float = _setting(
        float, 300.0, "Lower edge of the filter's band.", limits=(100, 1000), unit="Hz", fixed_by_model=True
    )
    freq_max: float | None = _setting(
        float, None, "Upper edge of the filter's band. None is 5000 Hz, or 3000 Hz with the paper preset.",
        limits=(1500, 5500), unit="Hz", fixed_by_model=True,
    )  # fmt: skip
    seed: int = _setting(
        int, 0, "Seed of the paper preset's weights and noise. Otherwise used only for snippets without times.",
        limits=(0, 2**32 - 1),
    )  # fmt: skip
    n_jobs: int | None = _setting(
        int, None, "Cores; -1 is every core. None follows SpikeInterface's global setting in `run_sorter`, "
        "and is 1 elsewhere. It never changes the result.", limits=(-1024, 1024),
    )  # fmt: skip
    progress_bar: bool | None = _setting(
        bool, None, "Show progress in runs of over two seconds. None follows SpikeInterface's global setting."
    )
    detector: str = _setting(
        str, "mad", "Paper preset: threshold the signal, or its nonlinear energy.", choices=("mad", "neo")
    )
    num_atoms: int | None = _setting(
        int, None, "Paper preset: neurons in layer 1. None is 30 for each channel.", limits=(2, 2048),
        fixed_by_model=True,
    )  # fmt: skip
    num_outputs: int = _setting(
        int, 10, "Paper preset: neurons in layer 2, the most units that a group can have.", limits=(2, 256),
        fixed_by_model=True,
    )  # fmt: skip
    sparsity_threshold: float = _setting(float, 0.03, "Paper preset: the firing threshold λ.", limits=(0, 1))
    tau_ms: float = _setting(
        float, 2.0, "Paper preset: the leak's time constant τ; a step is 0.1 ms.", limits=(0.2, 100), unit="ms"
    )
    learning_rate: float = _setting(float, 0.07, "Paper preset: the learning rate η before `switch_s`.", limits=(0, 1))
    late_learning_rate: float = _setting(
        float, 0.01, "Paper preset: the learning rate η after `switch_s`.", limits=(0, 1)
    )
    num_steps: int = _setting(int, 200, "Paper preset: steps for each waveform before `switch_s`.", limits=(10, 2000))
    late_num_steps: int = _setting(
        int, 64, "Paper preset: steps for each waveform after `switch_s`, and when frozen.", limits=(10, 2000)
    )
    switch_s: float = _setting(
        float, 120.0, "Paper preset: when the learning rate drops.", limits=(0, math.inf), unit="s"
    )

    @classmethod
    def from_params(cls, params: Mapping[str, Any], saved: "Settings | None" = None) -> "Settings":
        """Check ``params``. Settings that they leave out come from a saved model's, or else from the defaults."""
        values = check_params(params)
        if values.get("backend", "host") != (saved.backend if saved else "host"):
            values = {
                "neuron": "tdq",
                "bit_width": CHIP_BITS if values.get("backend") == "chip" else cls.bit_width,
            } | values
        if saved is not None:
            for name, value in values.items():
                if DECLARATIONS[name].fixed_by_model and value != getattr(saved, name):
                    raise ValueError(
                        f"{name}={value!r} does not fit the model, which was learned with "
                        f"{name}={getattr(saved, name)!r}. Leave {name} out, or learn a new model."
                    )
            values = {name: value for name, value in asdict(saved).items() if name not in RUN_SETTINGS} | values
        settings = cls(**values)
        if not settings.learn and saved is None:
            raise ValueError("learn=False needs model=: without a model there is nothing to freeze.")
        chip_fits = (settings.preset, settings.neuron) == ("adaptive", "tdq") and settings.bit_width <= CHIP_BITS
        if settings.backend == "chip" and not chip_fits:
            raise ValueError(
                f"backend='chip' needs preset='adaptive', neuron='tdq' and a bit_width from 1 to {CHIP_BITS}, "
                f"not {settings.preset!r}, {settings.neuron!r} and {settings.bit_width}."
            )
        if settings.preset == "paper" and settings.min_quality == "good":
            raise ValueError("min_quality='good' would return nothing: preset='paper' does not judge its units.")
        return settings

    @property
    def num_threads(self) -> int:
        jobs = self.n_jobs or 1
        return max(1, jobs if jobs > 0 else (os.cpu_count() or 1) + 1 + jobs)


DECLARATIONS: dict[str, Declaration] = {item.name: item.metadata["declaration"] for item in fields(Settings)}
#: Settings that change no result.
FREE_SETTINGS = ("n_jobs", "progress_bar")
#: Settings of one run, which the next run does not inherit from a saved model.
RUN_SETTINGS = ("causal", "min_quality", "model", "learn", "backend", "n_jobs", "progress_bar")


def check_params(params: Mapping[str, Any]) -> dict[str, Any]:
    """Each of ``params`` as a plain value, or a ValueError for the first that is unknown or out of range."""
    for name in params.keys() - DECLARATIONS.keys():
        close = difflib.get_close_matches(name, DECLARATIONS, n=1)
        advice = f"Did you mean {close[0]}? " if close else ""
        raise ValueError(f"{name}={params[name]!r} is not a parameter. {advice}They are: {', '.join(DECLARATIONS)}.")
    values = {name: DECLARATIONS[name].checked(name, value) for name, value in params.items()}
    if values.get("n_jobs") == 0:
        raise ValueError("n_jobs=0 is not allowed: it must be from 1 to 1024, or -1 for every core.")
    return values


def check_rate(rate: Any) -> None:
    if (
        isinstance(rate, bool)
        or not isinstance(rate, numbers.Real)
        or not math.isfinite(rate)
        or float(rate) > MAX_RATE_HZ
    ):
        raise ValueError(
            f"sampling_frequency={rate!r} is not allowed: it must be from {MIN_RATE_HZ:g} to {MAX_RATE_HZ:g} Hz."
        )
    if float(rate) < MIN_RATE_HZ:
        raise ValueError(
            f"A sampling rate of {rate:g} Hz is too low for spikes, which need at least {MIN_RATE_HZ:g} Hz. "
            "If this is the field-potential (LFP) stream, choose the spike band instead."
        )
