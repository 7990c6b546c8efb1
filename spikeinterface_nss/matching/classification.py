"""Lets the networks classify what the matcher has found."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._kernels import LANES, Array, inner, let_go, prompt_kernel, take_back
from .._kernels.threads import THREAD_SPIKES, share_rows
from ..frontend.conditioner import TICK
from ..network.classifier import Classifiers, Stage, classify, settle, show, winner_in
from ..network.lca import Dynamics
from ..network.lone_input import settle_alone
from .bank import Bank
from .networks import CONSTANT
from .scanner import BEHIND, Evidence
from .shapes import AMPLITUDE_PRECISION, BEFORE, PHASES
from .table import CORE_CHANNELS, LOWEST_AMPLITUDE

#: A match that leaves more energy than this is something else, and is dropped.
VETO_ENERGY = 80.0
#: This share of its own energy is added to that.
VETO_SHARE = 0.5
#: This many take under 0.3 ms, so the GIL is kept.
BRIEF_SPIKES = 64
#: How like its unit's usual spikes a spike is. All are 0 where a network alone has found the spike.
FIT = [
    ("misfit", "f4"),  # the energy that it leaves beyond what its unit's spikes usually do, in standard deviations
    ("size", "f4"),  # over the size that was expected of it
    ("size_spread", "f4"),  # the standard deviation of that, among its unit's spikes
    ("loudness", "f4"),  # as in a MATCH
]
LABEL = np.dtype(
    [
        ("time", "f8"),  # of the trough, in working samples
        ("unit", "i8"),
        ("amplitude", "f4"),  # in noise levels
        ("cost", "i4"),  # the network's own spikes
        *FIT,
        ("entry", "i8"),  # the winner's row in the bank, or -1 if the match is not to be reported
    ],
    align=True,
)
#: No template is truer than this share of its energy.
TEMPLATE_ERROR = 0.01


class Classified(NamedTuple):
    matches: Array  # those that are to be reported
    labels: Array  # LABEL
    networks: Array
    inputs: Array


class MatchClassifier(NamedTuple):
    """What the kernels need of a bank that has entries. One thread at a time may use it."""

    classifiers: Classifiers
    stage: Stage
    network_of: Array
    rivals: Array
    entries: Array
    energies: Array

    @classmethod
    def of(cls, bank: Bank, dynamics: Dynamics) -> "MatchClassifier":
        classifiers, _, rivals, network_of = bank.networks
        return cls(classifiers, Stage.of(classifiers, dynamics), network_of, rivals, bank.entries, bank.energies)


@inner
def classify_match(classifier: MatchClassifier, matches: Array, waveforms: Array, row: int, label: Any) -> None:
    """Fill in a ``label`` for one of the matches."""
    _show_match(classifier, matches, waveforms, row, 0)
    settle_alone(classifier.classifiers, classifier.network_of[matches[row].unit], classifier.stage)
    _label_match(classifier, matches[row], waveforms.shape[1], 0, label)


@inner
def _show_match(classifier: MatchClassifier, matches: Array, waveforms: Array, row: int, lane: int) -> None:
    match = matches[row]
    values = waveforms.shape[1] * waveforms.shape[2]
    network = classifier.network_of[match.unit]
    gain = 1.0
    if match.mean != 1 or match.amplitude_precision != AMPLITUDE_PRECISION:
        # The networks know one amplitude prior. This makes the spike as likely under that as it is under its own.
        deviation = (match.amplitude - match.mean) * math.sqrt(match.amplitude_precision / AMPLITUDE_PRECISION)
        gain = max(1 + deviation, LOWEST_AMPLITUDE) / match.amplitude
    show(classifier.classifiers, network, classifier.stage, lane, waveforms, row, values, gain, CONSTANT)


@inner
def _label_match(classifier: MatchClassifier, match: Any, width: int, lane: int, label: Any) -> None:
    """Fill in the ``label`` from a ``lane`` of the settled network. The match's waveform has ``width`` channels."""
    network = classifier.network_of[match.unit]
    energy = classifier.energies[match.unit]
    winner = winner_in(classifier.classifiers, network, classifier.stage, lane)
    label.cost = classifier.stage.fired[lane]
    entry = classifier.rivals[network, winner]
    # A spike that peeling uncovered late is moved up to its tick, by under 0.4 ms, so that times always rise.
    label.time = max(match.place / PHASES, match.tick * TICK - BEHIND) + BEFORE
    pull = match.amplitude_precision / energy  # of the prior, which is taken out again
    size = match.amplitude + pull * (match.amplitude - match.mean)
    label.amplitude = size * classifier.entries[match.unit].snr
    usual = classifier.entries[match.unit].variation + TEMPLATE_ERROR * match.amplitude**2 * energy
    label.misfit = (match.misfit - usual) / (math.sqrt(2 * LANES * min(width, CORE_CHANNELS)) + usual)
    label.size = size / min(max(size, match.mean), 1.0)  # in a burst, it need not shrink as much as is usual
    label.size_spread = math.sqrt(1 / match.amplitude_precision + 1 / energy) / match.mean
    label.loudness = match.loudness
    label.unit = classifier.entries[entry].unit_id
    fits = VETO_ENERGY + VETO_SHARE * match.amplitude**2 * energy
    is_spike = match.misfit < fits and size > classifier.entries[match.unit].least_size * match.mean**2
    label.entry = entry if winner >= 0 and label.unit >= 0 and is_spike else -1


@prompt_kernel
def _classify(
    classifier: MatchClassifier, matches: Array, waveforms: Array, rows: Array, labels: Array, inputs: Array
) -> None:
    """Consecutive ``rows`` with the same network are settled together, up to LANES at a time."""
    token = let_go(len(rows) > BRIEF_SPIKES)
    first = 0
    while first < len(rows):
        network = classifier.network_of[matches[rows[first]].unit]
        count = 0
        for row in rows[first : first + LANES]:
            if classifier.network_of[matches[row].unit] != network:
                break
            _show_match(classifier, matches, waveforms, row, count)
            for i in range(inputs.shape[1]):
                inputs[row, i] = classifier.stage.shown[i]
            count += 1
        settle(classifier.classifiers, network, classifier.stage)
        for lane in range(count):
            row = rows[first + lane]
            _label_match(classifier, matches[row], waveforms.shape[1], lane, labels[row])
        first += count
    take_back(token)


def classify_matches(evidence: Evidence, dynamics: Dynamics, threads: int = 1, tap: bool = False) -> Classified:
    """With ``tap``, the networks' inputs are kept. A match of the unit -1 is left out."""
    bank = evidence.bank
    matches = evidence.matches
    networks = evidence.bank.networks
    waveforms = np.ascontiguousarray(evidence.waveforms)
    labels = np.empty(len(matches), LABEL)
    inputs = np.empty((len(matches), networks.classifiers.atoms.shape[2] * tap), np.float32)
    network_of = networks.network_of[matches["unit"]]
    order = np.argsort(network_of, kind="stable")
    order = order[matches["unit"][order] >= 0]
    labels["entry"] = -1

    def some(rows: slice) -> None:
        _classify(MatchClassifier.of(bank, dynamics), matches, waveforms, order[rows], labels, inputs)

    share_rows(some, len(order), threads, THREAD_SPIKES)
    kept = labels["entry"] >= 0
    return Classified(matches[kept], labels[kept], network_of[kept], inputs[kept])


def classify_aligned(bank: Bank, waveforms: Array, dynamics: Dynamics) -> Array:
    """The unit id of each of ``waveforms`` (spikes, width, LENGTH), by the first neighbourhood's network."""
    winners, _, _ = classify(bank.networks.classifiers, dynamics, waveforms.reshape(len(waveforms), -1), CONSTANT)
    return np.where(winners < 0, -1, bank.entries["unit_id"][bank.networks.rivals[0, winners]])
