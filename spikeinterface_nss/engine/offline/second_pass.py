"""The second pass over a recording: labels each block with the final units, as they were at that time.

Most blocks are relabelled from the features that the first pass stored. A block whose bank lacked too much of the
final units is read and matched again.
"""

from collections import deque
from dataclasses import dataclass, field, replace
from threading import Lock

import numpy as np

from ..._kernels import Array
from ..._kernels.threads import share
from ...curation.reasons import QUALITIES
from ...curation.verdict import recounted
from ...frontend.blocks import TICK_S, Block
from ...frontend.conditioner import TICK, Signal
from ...learning.bank import verdicts_of
from ...learning.history.relabelling import StoredMatches, expected_losses, find_successors, relabel
from ...learning.history.smoothing import SmoothedTemplates
from ...learning.model.tails import lack_tail
from ...learning.review.joining import join_oversplits
from ...learning.review.judging import give_verdict, judge_bursts, judge_parts
from ...learning.units import UnitTable
from ...matching.bank import Bank
from ...matching.scanner import BEHIND, RUN_UP
from ...matching.shapes import BEFORE
from ...presets.adaptive import Adaptive
from ...presets.labeller import Labeller, report_spikes
from ...presets.parts import GroupOutput
from ..schedule import Schedule
from .first_pass import BlockRecord, FirstPass
from .spool import Packed, Spool

#: A block is matched again if the mean unit is expected to lack more than this share of its spikes there.
MAX_LOSS_SHARE = 0.03
#: In that mean, a unit's weight halves with each step of this size in its rates of error.
HALVING_ERRORS = 0.1
#: A spike that fits worse lies in a burst of noise that was too short to be seen, or on another spike.
MAX_CALM_MISFIT = 4.0
#: The filters need this long, where they start in mid-signal.
SETTLING_TICKS = 30
#: The segments are judged as one train, with this long between them.
SEGMENT_GAP_S = 1.0
#: Between two chances of a checkpoint, each thread relabels this many blocks. With fewer, they wait for each other.
BLOCKS_PER_THREAD = 8

_SPIKE = np.dtype([("unit", "i8"), ("time_s", "f8"), ("is_calm", "?")])


@dataclass
class SecondPassProgress:
    """All that a checkpoint needs, besides the first pass's and the block."""

    num_tried: int = 0  # blocks that have been relabelled, or found to need matching
    trains: list[Array] = field(default_factory=list)  # _SPIKE, for each segment so far
    segment: int = 0
    segment_start_s: float = 0.0
    # In this segment.
    waiting: deque[int] = field(default_factory=deque)  # the blocks that are to be matched again
    stretches: list[tuple[int, int]] = field(default_factory=list)  # their samples
    tick: int = 0  # of the next signal
    matched_tick: int = -1  # where the last of those blocks ended


class SecondPass(Schedule):
    engine: Adaptive

    def __init__(self, first: FirstPass, spool: Spool) -> None:
        super().__init__(first.engine, first.context)
        learner = self.engine.learner
        settings = self.context.settings
        self.first = first.progress
        self.spool = spool
        self.progress = SecondPassProgress()
        self.block: Block | None = None
        self._making_bank = Lock()
        self.templates = SmoothedTemplates(self.first.history, learner) if learner.noise else None
        self.is_chip = settings.backend == "chip"  # then the labels are the streaming network's alone
        self.joined: dict[int, int] = {}  # once it has finished: ids whose spikes are another's

        # A `mua` unit may yet become `good`, so only `noise` is left out here.
        shows_noise = settings.min_quality == "noise"
        shown = {key for key, verdict in verdicts_of(learner).items() if shows_noise or verdict.quality != "noise"}
        self.ids = np.array([unit.reported_id if unit.reported_id in shown else -1 for unit in learner.units], np.int64)
        self.weights = _weights_of(learner.units)
        present_ids = set(learner.units.column("unit_id").tolist()) - {-1}
        self.twins = [(row, unit.twin_id) for row, unit in enumerate(learner.units) if unit.twin_id in present_ids]

    # Relabelling, which comes first.

    def relabel_some(self) -> bool:
        """Returns whether there were any blocks left."""
        threads = self.context.settings.num_threads
        start = self.progress.num_tried
        stop = min(start + BLOCKS_PER_THREAD * threads, len(self.first.blocks))
        self.progress.num_tried = stop
        if self.templates is not None and not self.twins:  # a twin is told by the signal after its spike
            blocks = [index for index in range(start, stop) if self.first.blocks[index].matches]
            share(self._try_relabel, blocks, threads)
        return stop > start

    @property
    def tried_share(self) -> float:
        return self.progress.num_tried / max(len(self.first.blocks), 1)

    def _try_relabel(self, index: int) -> None:
        record = self.first.blocks[index]
        bank = self._bank(index)
        assert bank and self.templates and record.matches
        stored = StoredMatches(*self.spool.get(record.matches))
        successors = find_successors(stored, bank)
        rates_hz = self.templates.rates_hz
        losses = expected_losses(successors, bank) * rates_hz[index] / np.maximum(rates_hz.mean(axis=0), 1e-9)
        if (
            (losses * self.weights).sum() <= MAX_LOSS_SHARE * self.weights.sum()
            and len(stored.matches)
            and len(bank.entries)
        ):
            output = GroupOutput()
            report_spikes(relabel(stored, successors, bank), self.context, output)
            self._keep(record, output)

    # Matching again.

    def stretches(self, length: int) -> list[tuple[int, int]]:
        progress = self.progress
        if progress.stretches:  # it goes on from a checkpoint
            return progress.stretches
        lead = length if self.first.has_hum else RUN_UP + SETTLING_TICKS  # the hum's canceller must follow all of it
        progress.waiting = deque()
        for index, record in enumerate(self.first.blocks):
            if record.segment == progress.segment and record.spikes is None:
                start = self.sample_at(max(record.start - lead, 0))
                stop = min(self.sample_at(record.stop + SETTLING_TICKS), length)
                progress.waiting.append(index)
                progress.stretches.append((start, stop))
        return progress.stretches

    def seek(self, sample: int) -> None:
        self.progress.tick = -(-int(sample / self.design.step + 1) // TICK)
        conditioner = self.engine.conditioner.restarted(self.design)
        conditioner.received = sample
        conditioner.produced = self.progress.tick * TICK
        self.engine.conditioner = conditioner

    def room(self) -> int:
        progress = self.progress
        if not progress.waiting:
            return super().room()
        record = self.first.blocks[progress.waiting[0]]
        start = self._matching_start(record)
        return (start if progress.tick < start else record.stop) - progress.tick

    def take(self, signal: Signal, output: GroupOutput, last: bool) -> None:
        progress = self.progress
        if progress.waiting:
            record = self.first.blocks[progress.waiting[0]]
            start = self._matching_start(record)
            if progress.tick >= start:
                self.block = self.block or Block.empty(len(signal.samples), (record.stop - start) * TICK_S)
                self.block.add(signal)
                if not self.block.room:
                    self._match_again(progress.waiting.popleft(), start, self.block.signal, last)
                    self.block = None
        progress.tick += len(signal.valid)

    def _matching_start(self, record: BlockRecord) -> int:
        """The scanner needs a run-up, unless it is there already."""
        if record.start == self.progress.matched_tick:
            return record.start
        return max(record.start - RUN_UP, self.progress.matched_tick, 0)

    def _match_again(self, index: int, start: int, signal: Signal, last: bool) -> None:
        engine = self.engine
        record = self.first.blocks[index]
        bank = self._bank(index)
        if start == self.progress.matched_tick:
            engine.labeller.use(bank)
        else:
            engine.labeller = Labeller.at_rest(len(signal.samples), bank, start)
            engine.labeller.scanner.noise_state = record.noise_state
        output = GroupOutput()
        engine.label(signal, self.context, output, last)
        self.progress.matched_tick = record.stop

        spikes = output.spikes
        if bank and not self.is_chip:
            for entry, twin_id in self.twins:
                rows = np.flatnonzero(spikes["unit"] == self.ids[entry])
                starts = spikes["time"][rows] / self.design.step - start * TICK - BEFORE
                spikes["unit"][rows[lack_tail(signal, bank, entry, starts)]] = twin_id
        if start < record.start:  # the spikes of the run-up are the last block's
            is_own = spikes["time"] >= ((record.start + 1) * TICK - BEHIND + BEFORE) * self.design.step
            output.spikes = spikes[is_own]
            output.inputs = [item for item, is_kept in zip(output.inputs, is_own) if is_kept]
        self._keep(record, output)

    def _bank(self, index: int) -> Bank | None:
        if self.templates is None:
            return None
        with self._making_bank:
            bank = self.templates.bank(index)
        bank.entries["unit_id"] = self.ids
        return bank

    def _keep(self, record: BlockRecord, output: GroupOutput) -> None:
        record.spikes = self.spool.put(Packed.of([output.spikes]))
        record.output = replace(output, spikes=output.spikes[:0].copy())

    # The end of a segment, and of the recording.

    def end(self, received: int, output: GroupOutput) -> None:
        """All of a segment's spikes are given here."""
        progress = self.progress
        records = [record for record in self.first.blocks if record.segment == progress.segment]
        block_outputs = [record.output for record in records if record.output]
        first_output = self.first.output_of(progress.segment)
        block_spikes = (self.spool.get(record.spikes)[0] for record in records if record.spikes)
        output.spikes = np.concatenate([output.spikes, *block_spikes])
        output.inputs = [item for own in block_outputs for item in own.inputs]
        output.events = first_output.events
        output.motion = first_output.motion
        output.bad_channels = first_output.bad_channels
        output.gain_steps = first_output.gain_steps
        output.changed_channels = first_output.changed_channels
        output.gaps = [gap for own in block_outputs for gap in own.gaps] if self.is_chip else first_output.gaps
        self.engine.close(self.context, received, output if self.is_chip else GroupOutput())
        self._keep_train(output.spikes, records)

        for record in records:
            record.output = None
        progress.segment += 1
        progress.segment_start_s = progress.segment_start_s + received / self.context.sampling_frequency + SEGMENT_GAP_S
        progress.stretches = []
        progress.tick = 0
        progress.matched_tick = -1

    def _keep_train(self, spikes: Array, records: list[BlockRecord]) -> None:
        noisy_ticks = np.concatenate([[], *(record.noisy_ticks for record in records)])
        is_in_burst = np.isin(spikes["time"] / self.design.step // TICK, noisy_ticks)
        train = np.empty(len(spikes), _SPIKE)
        train["unit"] = spikes["unit"]
        train["time_s"] = self.progress.segment_start_s + spikes["time"] / self.context.sampling_frequency
        train["is_calm"] = ~is_in_burst & (spikes["misfit"] < MAX_CALM_MISFIT)
        self.progress.trains.append(train)

    def finish(self) -> None:
        """Join the oversplits of each neuron, and judge it, by the spikes that it has now been given."""
        learner = self.engine.learner
        spikes = np.concatenate([np.zeros(0, _SPIKE), *self.progress.trains])
        spikes = spikes[np.lexsort((spikes["time_s"], spikes["unit"]))]
        ids, starts = np.unique(spikes["unit"], return_index=True)
        trains = dict(zip(ids.tolist(), np.split(np.ascontiguousarray(spikes["time_s"]), starts[1:])))
        judge_parts(learner, trains)
        self.joined = join_oversplits(learner, trains, self._motion_um(), self.context.settings.freq_min)

        disturbed_s = spikes["time_s"][~spikes["is_calm"]]
        for unit in learner.units:
            all_s = trains.get(unit.reported_id)
            if all_s is None:
                continue
            # False spikes crowd in bursts of noise, and would speak for all the rest, unless the rest are few.
            calm_s = all_s[~np.isin(all_s, disturbed_s)]
            judged_s = calm_s if len(calm_s) > len(all_s) / 2 else all_s
            unit.tally = recounted(unit.tally, judged_s, all_s)
            give_verdict(learner, unit, limit_by_current_noise=False)
            judge_bursts(learner, unit, judged_s, trains)

        self.engine.labeller = Labeller.at_rest(len(self.context.group.channels))
        self.engine.use_what_was_learned(self.context.settings)

    def _motion_um(self) -> float:
        """The distance over which the tissue ranged."""
        path = [span.displacement_um for span in self.first.history.spans if span.displacement_um is not None]
        return float(np.ptp(path, axis=0).max()) if path else 0.0


def _weights_of(units: UnitTable) -> Array:
    """Faint units come and go all through a recording, and to match for them again would leave them nearly as poor."""
    errors = np.nan_to_num(units.column("false_positive_rate") + units.column("miss_rate"))
    return 0.5 ** (errors / HALVING_ERRORS) * (units.column("quality") > QUALITIES.index("noise"))
