"""A closed loop without a rig or a clock: the live sorter and all that decides on a pulse, as fast as they go."""

import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import numpy as np

from spikeinterface_nss.acquisition.triggers import outcomes
from spikeinterface_nss.acquisition.triggers.fit import Fit
from spikeinterface_nss.acquisition.triggers.pulser import Spike, Timing
from spikeinterface_nss.acquisition.triggers.router import TriggerRouter
from spikeinterface_nss.acquisition.triggers.supervisor import Supervisor
from spikeinterface_nss.engine.model import Model
from spikeinterface_nss.engine.output import Output
from spikeinterface_nss.engine.runner import Runner

TIMING = Timing(pulse_s=0.002, dead_s=0.01, max_age_s=10.0)
#: An echo begins this long after the block that sent its pulse.
ECHO_LAG_S = 0.011


@dataclass
class Log:
    spikes: list[tuple[int, int, str]] = field(default_factory=list)  # sample, unit and outcome
    warnings: list[str] = field(default_factory=list)
    disarmed: dict[int, int] = field(default_factory=dict)  # by unit, the sample

    def samples(self, outcome: str | None = outcomes.SENT, unit: int | None = None) -> np.ndarray:
        return np.array([row[0] for row in self.spikes if outcome in (None, row[2]) and unit in (None, row[1])], int)

    def share_sent(self) -> float:
        """Of the labels of armed units, outside the dead time."""
        counts = Counter(outcome for _, _, outcome in self.spikes)
        return counts[outcomes.SENT] / max(counts.total() - counts[outcomes.DEAD] - counts[outcomes.DISARMED], 1)


def run(
    model_path: Path,
    traces: np.ndarray,
    fs: float,
    units: Sequence[int],
    block_s: float = 0.01,
    echo: np.ndarray | None = None,
) -> Log:
    """Each unit has a target of its own. Each pulse adds the ``echo`` to ``traces``, in place."""
    log = Log()

    def pulser(target: Any, *_: Any) -> Any:
        def take(spike: Spike, refusal: str | None) -> None:
            log.spikes.append((spike.sample, spike.unit, refusal or outcomes.SENT))

        return SimpleNamespace(target=target, take=take, is_up=True, cut_if_disarmed=lambda: None)

    model = Model.start(fs, traces.shape[1], None, None, {"model": model_path, "causal": True})
    router = TriggerRouter([], TIMING, lambda _, message: log.warnings.append(message))
    with patch("spikeinterface_nss.acquisition.triggers.router.Pulser", pulser):
        for unit in units:
            router.add(unit, SimpleNamespace(name=f"line {unit}"), {unit: "good"})
    supervisor = Supervisor(model, router, Counter(), log.warnings.append)
    runner = Runner(model)
    size = round(block_s * fs)
    with TemporaryDirectory() as folder:
        router.log_in(Path(folder), lambda: (0, model.received))
        for start in range(0, len(traces), size):
            output = Output()
            runner.feed(traces[start : start + size], output)
            num_logged = len(log.spikes)
            _decide(supervisor, output, model.received, fs)
            log.disarmed = dict.fromkeys(router.disarmed, model.received) | log.disarmed
            if echo is not None and any(row[2] == outcomes.SENT for row in log.spikes[num_logged:]):
                part = traces[model.received + round(ECHO_LAG_S * fs) :][: len(echo)]
                part += echo[: len(part)]
        for table in router.table, router.changes.table:
            table.close()
    return log


def _decide(supervisor: Supervisor, output: Output, received: int, fs: float) -> None:
    supervisor.note_changes(output)
    for fit in (Fit(*row) for row in output.all_spikes().tolist()):
        if fit.unit_id in supervisor.router.routes:
            clock_s = time.perf_counter() - (received - fit.sample_index) / fs
            spike = Spike(fit.unit_id, 0, fit.sample_index, fit.sample_index / fs, clock_s)
            supervisor.fire(spike, fit, is_gate_open=True)
    supervisor.review(output)
