"""What a run gives besides its spikes, and what the user is told of it."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._kernels import Array
from ..curation.verdict import Verdict
from ..frontend.mains import NOMINAL_HZ
from ..matching.classification import FIT
from ..presets.parts import Event
from ..storage.journal import SPIKE

#: A spike as it is stored, and how well it fits its unit.
LABELLED = np.dtype(SPIKE.descr + FIT)
#: Groups that find steps of gain within this many seconds have found the same one.
SAME_STEP_S = 5.0
#: Channels that a warning names.
NAMED_CHANNELS = 12


@dataclass
class Output:
    """In terms of the recording's samples and channels, and the sorting's unit ids."""

    spikes: list[Array] = field(default_factory=list)  # LABELLED
    events: list[Event] = field(default_factory=list)
    gaps: list[tuple[int, int, int]] = field(default_factory=list)  # group, start, stop
    #: Like ``gaps``, but as soon as they are known, so that a long one comes in pieces.
    left_out: list[tuple[int, int, int]] = field(default_factory=list)
    bad_channels: list[tuple[int, str]] = field(default_factory=list)
    motion: list[tuple[int, int, Array]] = field(default_factory=list)  # sample, group, displacement at its knots
    verdicts: list[tuple[int, int, Verdict]] = field(default_factory=list)  # that changed: sample, unit, verdict
    mains_hz: set[int] = field(default_factory=set)  # of the mains, or of a steady tone
    gain_steps: list[tuple[float, float]] = field(default_factory=list)  # seconds, and the factor
    changed_channels: list[tuple[float, int, float]] = field(default_factory=list)  # seconds, channel and factor
    clipped: list[int] = field(default_factory=list)  # channels
    warnings: list[str] = field(default_factory=list)  # of contacts that were joined, and of the learner
    implant_log_ratios: dict[int, float] = field(default_factory=dict)  # by group: see ``GroupOutput``
    inputs: list[tuple[int, int, Array]] = field(default_factory=list)  # if tapped: group, network, input

    @property
    def has_faults(self) -> bool:
        faults = self.bad_channels, self.mains_hz, self.gain_steps, self.changed_channels, self.clipped, self.warnings
        return any(faults)

    def all_spikes(self) -> Array:
        return self.spikes[0] if len(self.spikes) == 1 else np.concatenate([np.zeros(0, LABELLED), *self.spikes])


def describe_faults(output: Output, names: Sequence[Any] | None = None) -> list[str]:
    """A sentence for each thing that is wrong with the signal. Channels go by their ``names``, or else by index."""

    def name(channel: int) -> str:
        return str(channel if names is None else names[channel])

    def listed(channels: list[int]) -> str:
        more = ", ..." if len(channels) > NAMED_CHANNELS else ""
        return ", ".join(map(name, channels[:NAMED_CHANNELS])) + more

    messages = list(output.warnings)
    for channel, fault in dict.fromkeys((channel, fault) for channel, fault in output.bad_channels):
        messages.append(f"Channel {name(channel)} is {fault}; the other channels were sorted without it.")
    for hz in sorted(output.mains_hz):
        if hz in NOMINAL_HZ:
            messages.append(
                f"Mains hum at {hz} Hz was found, and cancelled with its harmonics. Check the rig's grounding."
            )
        else:
            messages.append(f"A steady tone of about {hz} Hz was found, and cancelled with its overtones.")
    last_s = -np.inf
    for seconds, factor in sorted(output.gain_steps):
        if seconds > last_s + SAME_STEP_S:
            messages.append(
                f"The gain changed by a factor of {factor:.2g} at about {seconds:.0f} s. The units were followed "
                "through it."
            )
            last_s = seconds
    if output.changed_channels:
        seconds, _, factor = min(output.changed_channels)
        channels = sorted({channel for _, channel, _ in output.changed_channels})
        messages.append(
            f"The noise on channel {listed(channels)} changed, unlike that on the others: first by a factor of "
            f"{factor:.2g}, at about {seconds:.0f} s. If the gain changed there too, a neuron may have a second id "
            "from then on."
        )
    if output.clipped:
        messages.append(
            f"The signal clips at the end of its range on channel {listed(output.clipped)}. A neuron whose spikes are "
            "cut off there may be split into several units. Lower the gain, or raise the amplifier's high-pass "
            "filter."
        )
    return messages


def warn_of(output: Output, names: Sequence[Any] | None = None) -> list[str]:
    messages = describe_faults(output, names)
    for message in messages:
        warnings.warn(message, stacklevel=3)
    return messages
