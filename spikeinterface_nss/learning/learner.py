"""Keeps the noise model and the set of units right, one block of signal at a time."""

from dataclasses import dataclass, field, replace

import numpy as np

from .._kernels import Array
from ..curation.reasons import ARTEFACTS, Reason
from ..frontend.conditioner import TICK, Signal
from ..frontend.noise import FEWEST_SAMPLES, Noise, fit_noise, measure_levels, valid_columns
from ..frontend.whitening import RATE
from ..matching.bank import ENTRY, Bank
from ..matching.scanner import LEFT_OUT, Evidence
from ..matching.shapes import LENGTH
from ..parameters import Settings
from . import background
from . import feature_noise as colour
from .births import find_founders
from .events import Pool
from .extraction import Clock, Kinds, harvest, runs_of
from .features import TO_FEATURES, features_of
from .identity import PROBATION_SPIKES, gauge_doubt
from .joining import join_swaying
from .judging import give_verdict
from .m_step import AWAKE, follow_rates, gather, take_means, teach
from .motion import following
from .motion.jumps import UNKNOWN, Jump, find_jump
from .motion.tracking import Track
from .population import Change
from .review import Reviewer
from .rivals import Choices, choose, rivals_of
from .tails import ENOUGH, LARGE, MEMORY, Tail
from .tally import tally_confusion
from .templates import estimate, renoise, shrink
from .transform import WhiteningTransform
from .units import BUNDLE_MEMORY, PROVEN_SPIKES, Unit

BUNDLE_POOL, PROBE_POOL = 256, 48  # unexplained events kept at a site; one on a probe has few neurons of its own
FIRST_REFIT_S, REFIT_S = 6.0, 120.0  # the noise is fitted again this often, and whenever its level changes
#: A unit is reviewed when it has this many new spikes for each that it had then: on a bundle of wires, and on a probe,
#: where neurons are easier to tell apart.
BUNDLE_GROWTH, PROBE_GROWTH = 0.7, 1.5
#: It needs at least so many. One that is taken for noise waits this much longer. Each is also reviewed every REVIEW_S.
FEWEST_NEW, NOISE_PATIENCE, REVIEW_S = 6, 3.0, 120.0
LIVE_REVIEWS = 130  # in a block, the longest due first, so that a whole probe is learned in the time that there is
PROMPT_SPIKES = 64  # between reviews in a small group that is live, where a new neuron may be hiding in an old unit
#: A template is made anew once it has moved this far, or its new spikes are this share of those that it rests on.
STALE_UM, STALE_SHARE = 0.3, 0.1
KNOWN, KNOWN_SHARE = 12.0, 0.03  # a squared distance, and a share of the energy
PEAK_STEP_UM = 5.0  # its peak is looked for with each such step


@dataclass
class Learner(Reviewer):
    pools: dict[int, Pool] = field(default_factory=dict)  # unexplained events, by site
    fresh: dict[int, tuple[int, float]] = field(default_factory=dict)  # how many of those are new, and the shift there
    waiting: dict[int, Pool] = field(default_factory=dict)  # the last matches of each sleeping unit, by key
    refit_at: float = 0.0
    track: Track | None = None  # of the tissue, on a probe that can show its motion
    usual_misfit: float = np.inf  # of large spikes, whose rise is the sign of a jump
    counts: dict[int, int] = field(default_factory=dict)  # of the last block's spikes, by key

    def follow_noise(self, signal: Signal) -> None:
        columns = valid_columns(signal)
        if len(columns) < FEWEST_SAMPLES or not (levels := measure_levels(signal.body, columns)).any():
            return
        if self.noise is not None and len(columns) < 8 * FEWEST_SAMPLES:
            return
        if self.noise is None or self.clock >= self.refit_at or not self.noise.fits(levels):
            self.refit_at = self.clock + (FIRST_REFIT_S if self.noise is None else REFIT_S)
            noise = fit_noise(
                signal.body, columns, self.neighbourhoods.nearest, width=self.neighbourhoods.channels.shape[1]
            )
            self.use_noise(noise._replace(gain=self.noise.gain) if self.noise else noise)

    def follow_gain(self, factor: float) -> None:
        """All that is whitened stays as it is."""
        self.noise = self.transform.noise.amplified(factor)
        self.transform = WhiteningTransform(self.noise, self.neighbourhoods)

    def use_noise(self, noise: Noise) -> None:
        old, new = self.transform if self.noise else None, WhiteningTransform(noise, self.neighbourhoods)
        self.noise, self.transform, self.waiting = noise, new, {}
        if old is None:
            return
        for unit in self.units:
            if (tail := self.tails.get(unit.key)) and len(tail.mean) and tail.neighbourhood == unit.neighbourhood:
                whole = new.converted(np.hstack([unit.template, tail.mean]), unit.neighbourhood, old)
                self.tails[unit.key] = replace(tail, mean=np.ascontiguousarray(whole[:, LENGTH:]))
            renoise(unit, old, new)
            if not old.noise.fits(noise.levels):
                self.recentre(unit)
                give_verdict(self, unit)
        self.pools = self.pools if old.noise.fits(noise.levels) else {}

    def advance(self, signal: Signal, time_of: Clock | None = None) -> Clock:
        """Move the clock to the end of a block. ``time_of`` is for one that is not continuous signal."""
        start = self.clock
        time_of = time_of or (lambda columns: start + columns / RATE)
        self.clock = float(time_of(np.array([len(signal.valid) * TICK]))[0])
        return time_of

    def begin_recording(self) -> None:
        """The units come from a saved model: the probe may have moved, and any of them may be gone."""
        self.usual_misfit, self.refit_at, self.doubt_share = UNKNOWN, self.clock, 1.0
        self.pools, self.waiting, self.sway_at = {}, {}, self.clock
        for unit in self.units:
            unit.asleep = unit.is_from_model = max(unit.unit_id, unit.former_id) >= 0
            unit.match_confidence = np.nan

    def watch(self, signal: Signal, bank: Bank) -> Jump | None:
        """The first jump of the probe in the next block."""
        if self.track is None:
            return None
        jump, self.usual_misfit = find_jump(signal, bank, self.transform, self.usual_misfit)
        return jump

    def undo(self, jump: Jump) -> None:
        """Move every unit as the tissue has jumped."""
        assert self.track is not None
        self.track.jump(steps := jump.at(self.track.knots, self.transform.carrier))
        following.place(self.track, self.units, self.transform, self.track.placed + steps)
        self._refresh()
        self.pools, self.waiting, self.jumped_at = {}, {}, self.clock
        self.changes.append(Change("jump", -1, -1))

    def learn(self, evidence: Evidence, time_of: Clock, settings: Settings, lead_s: float) -> None:
        """Let a block's spikes teach their units. Its bank may be an earlier one, of the same noise model.

        The next bank is made for where the tissue will be ``lead_s`` after the block.
        """
        units, bank, start = self.units, evidence.bank, float(time_of(np.zeros(1, np.int64))[0])
        continuous = not (evidence.ticks == LEFT_OUT).mean() > 0.5  # as a strip of snippets is not
        track, self.journal = self.track if settings.motion and continuous else None, []
        homes = bank.entries["neighbourhood"]
        rivals = rivals_of(
            bank.templates, homes, units.arrays.templates, units.rows["neighbourhood"], units.slots, self.neighbourhoods
        )
        heirs = units.rows[rivals.rows[:, 0]]
        tailed = self._want_tails(heirs) & (heirs["neighbourhood"] == homes) & (rivals.lags[:, 0] == 0) & continuous
        kinds = Kinds(heirs["reason"] == Reason.PART, np.isin(heirs["reason"], ARTEFACTS), tailed)
        found = harvest(evidence, settings.detect_threshold, time_of, kinds)
        if continuous:
            self.colour = colour.followed(self.colour, evidence)
            self.whitening = colour.whitening_of(self.colour)
        for entry, stretches in found.tails.items():
            self._follow_tail(units[rivals.rows[entry, 0]], stretches)
        given = homes, rivals, units.arrays.templates, units.rows, self.neighbourhoods, found.spikes["time"]
        choices = choose(evidence.matches, evidence.waveforms, *given)
        counts = self._teach(found.spikes, choices, rivals.rows[evidence.matches["unit"]], start, track)
        heard = units.slots[np.isin(units.slots, rivals.rows)]  # a unit that is newer than the bank had no chance
        self.counts = dict(zip(units.rows["key"][heard].tolist(), counts[heard].tolist()))
        follow_rates(units, heard, counts[heard], max(self.clock - start, 1e-3))
        background.charge(units.rows, heard, self.clock - start)
        if track:
            following.place(track, units, self.transform, track.expected(self.clock + lead_s))
        self._refresh()
        self._wake()
        for neighbourhood, events in found.unexplained.items():
            self._pool(neighbourhood, events, track)
        self.conclude()

    def reflect(self, settings: Settings, live: bool = False) -> None:
        """Change the set of units, as the blocks so far suggest."""
        for unit in self._due(live):
            self.review(unit, settings)
        for neighbourhood, new in self.fresh.items():
            self._seed(neighbourhood, *new) if neighbourhood in self.pools else None
        self.fresh = {}
        if settings.motion and self.clock >= self.sway_at:
            join_swaying(self)
        self.conclude()

    def split_due(self) -> None:
        """As ``reflect``, but with no other move."""
        for unit in self._due(live=False):
            unit.reviewed_count, unit.reviewed_at = unit.count, self.clock
            if not unit.asleep:
                self.divide(unit)
        self.conclude()

    def bank(self) -> Bank:
        assert self.noise is not None
        rows, entries, tails = self.units.rows[self.units.slots], np.zeros(len(self.units), ENTRY), {}
        for name in (
            "neighbourhood",
            "cost",
            "peak_channel",
            "isolation",
            "amplitude_precision",
            "shrinkage",
            "variation",
            "least_size",
        ):
            entries[name] = rows[name]
        entries["unit_id"], entries["snr"] = np.maximum(rows["unit_id"], rows["owner_id"]), np.abs(rows["peak"])
        for key, tail in sorted(self.tails.items()):
            if (
                tail.template is not None
                and tail.neighbourhood == rows["neighbourhood"][row := int(rows["key"].searchsorted(key))]
            ):
                tails[row] = tail.template
        return Bank(self.noise, self.neighbourhoods, entries, self.units.arrays.templates[self.units.slots], tails)

    def _teach(self, spikes: Array, choices: Choices, rivals: Array, start: float, track: Track | None) -> Array:
        """Returns each slot's count of spikes that cannot be hash."""
        units, rows, known = self.units, self.units.rows, choices.rows >= 0
        if not known.any():
            return np.zeros(len(rows), np.int64)
        slots, (_, _, sizes, chances, waveforms) = np.where(known, choices.rows, choices.rows.max()), choices
        spikes["counts"] &= known
        spikes["weight"] *= known
        teach(units.arrays, slots, spikes, sizes, waveforms, TO_FEATURES)
        tally_confusion(
            rows,
            np.where(rows["twin_id"] >= 0, rows["twin_id"], units.names()),
            rivals[spikes["counts"]],
            chances[spikes["counts"]],
        )
        counted = spikes["counts"]
        lengths = sizes[counted] * np.sqrt(rows["energy"][slots[counted]])
        background.add_to_scores(rows, rivals[counted], chances[counted], lengths)
        counts = np.bincount(slots[spikes["counts"] & spikes["sure"]], minlength=len(rows))
        taught, places = np.unique(slots, return_inverse=True)
        means, weights, times = gather(places, spikes, waveforms, len(taught))
        shifts, asleep = rows["shift"][taught], rows["asleep"][taught]
        if track:
            track.predict((start + self.clock) / 2)
            seen = (weights > 0) & (rows["unit_id"][taught] >= 0) & (~asleep | rows["is_from_model"][taught])
            following.measure(track, units, taught[seen], means[seen], weights[seen], self.transform)
            shifts = shifts + track.ahead(rows["peak_channel"][taught], times)
        awake = (weights > 0) & ~asleep
        take_means(units.arrays, *(values[awake] for values in (taught, means, weights, shifts, times)))
        order, runs = runs_of(slots, rows["asleep"][slots] & (spikes["weight"] > 0))
        for unit, own in ((units[slot], order[run]) for slot, run in runs.items()):
            new = Pool.of(waveforms[own], spikes["time"][own], unit.shift)
            self.waiting[unit.key] = new.after(self.waiting.get(unit.key), max(PROBATION_SPIKES, len(own)))
        return counts

    def _refresh(self) -> None:
        """Make the templates anew that have moved, or gained enough spikes for that to matter."""
        units, column = self.units, self.units.column
        moved = np.abs(column("shift") - column("made_shift")) > STALE_UM
        stepped = moved & (column("shift") // PEAK_STEP_UM != column("made_shift") // PEAK_STEP_UM)
        stale = moved | (column("count") - column("made_count") >= STALE_SHARE * column("support"))
        before = units.arrays.templates[units.slots[moved]]
        estimate(units.arrays, units.slots[stale], self.transform.noise.power, self.transform.carrier)
        changes = units.arrays.templates[units.slots[moved]] - before
        units.arrays.offsets[units.slots[moved]] += features_of(units.arrays.components[units.slots[moved]] @ changes)
        for unit in units.at(units.slots[stepped]):
            self.waiting.pop(unit.key, None)
            self.recentre(unit)

    def _due(self, live: bool) -> list[Unit]:
        column, is_bundle = self.units.column, len(self.neighbourhoods.channels) == 1
        new, waited = column("count") - column("reviewed_count"), self.clock - column("reviewed_at")
        growth, most = BUNDLE_GROWTH if is_bundle else PROBE_GROWTH, PROMPT_SPIKES if live and is_bundle else np.inf
        needed = (growth * np.minimum(column("reviewed_count") + FEWEST_NEW, BUNDLE_MEMORY)).clip(FEWEST_NEW, most)
        needed *= np.where((column("quality") == 0) & (column("reason") != Reason.ON_TRIAL), NOISE_PATIENCE, 1)
        is_spent = (
            (column("score") < 0)
            & (column("unit_id") < 0)
            & ~column("asleep")
            & (column("reviewed_count") < PROVEN_SPIKES)
        )
        due = np.flatnonzero((new >= needed) | (waited > REVIEW_S) | is_spent)
        if live:
            due = np.sort(due[np.argsort(-waited[due], kind="stable")[:LIVE_REVIEWS]])
        return self.units.at(self.units.slots[due])

    def _wake(self) -> None:
        """The spikes of a sleeping unit that fires again found a new one, which then may prove to be the old."""
        woken = []
        for unit in self.units.at(self.units.slots[self.units.column("asleep")]):
            pool = self.waiting.get(unit.key)
            fires = pool and len(pool.times) >= max(PROBATION_SPIKES, AWAKE / 2 * unit.usual_rate * np.ptp(pool.times))
            if fires and len(self.units) < len(self.units.rows):
                woken.append(
                    (self.found(unit.neighbourhood, self.waiting.pop(unit.key), unit.shift, recentre=False), unit)
                )
        self.doubt_share = (
            gauge_doubt([pair for pair in woken if pair[1].is_from_model], self.transform) or self.doubt_share
        )
        for new, unit in woken:
            unit.rate = min(unit.rate, AWAKE / 2 * unit.usual_rate)
            self._admit(new)

    def _pool(self, neighbourhood: int, events: Pool, track: Track | None) -> None:
        capacity, channel = (
            BUNDLE_POOL if len(self.neighbourhoods.channels) == 1 else PROBE_POOL,
            self.neighbourhoods.channels[neighbourhood, 0],
        )
        shift = float(track.at(channel, track.placed)) if track else 0.0
        events = replace(events, shifts=shift + track.ahead(channel, events.times)) if track else events
        self.pools[neighbourhood], self.fresh[neighbourhood] = (
            events.after(self.pools.get(neighbourhood), capacity),
            (len(events.times), shift),
        )

    def _seed(self, neighbourhood: int, new: int, shift: float) -> None:
        groups, self.pools[neighbourhood] = find_founders(self.pools[neighbourhood], new, self.transform.noise.power)
        for founders in groups:
            if self.units.has_room(neighbourhood) and self._may_be_new(neighbourhood, founders):
                self._admit(self.found(neighbourhood, founders, shift))

    def _may_be_new(self, neighbourhood: int, founders: Pool) -> bool:
        """Not if they are hash, an awake unit's outliers, or a neighbour's that a split will find with more spikes."""
        units, count, mean = self.units, len(founders.times), founders.waveforms.mean(axis=0)
        energy, error = shrink(mean, self.transform.noise.power / count, LENGTH, mean)
        if background.score_at_birth(energy - error, count, count / founders.seconds(self.clock)) <= 0:
            return False
        awake = units.slots[~units.column("asleep")]
        rivals = rivals_of(
            mean[None],
            np.array([neighbourhood]),
            units.arrays.templates,
            units.rows["neighbourhood"],
            awake,
            self.neighbourhoods,
        )
        return bool(rivals.distances[0, 0] - error >= KNOWN + KNOWN_SHARE * energy)

    def _admit(self, unit: Unit) -> None:
        """Birth: the founders stay a unit if they are no old one's, and score better as a neuron of their own."""
        if self.inherit(unit) or self.merge_with_rival(unit, newborn=True):
            return
        self.remove(unit) if self.must_go(unit) or not self.units.has_room(unit.neighbourhood) else self.divide(unit)

    def _want_tails(self, rows: Array) -> Array:
        large = (
            (rows["energy"] > LARGE)
            & (rows["duration"] == LENGTH)
            & (rows["reason"] != Reason.PART)
            & (rows["key"] >= 0)
        )
        return large & ~rows["asleep"] & ((rows["count"] >= rows["tail_count"]) | (rows["owner_id"] >= 0))

    def _follow_tail(self, unit: Unit, stretches: Array) -> None:
        tail = self.tails.get(unit.key)
        tail = (
            Tail.none(unit.neighbourhood, stretches.shape[1])
            if tail is None or tail.neighbourhood != unit.neighbourhood
            else tail
        )
        self.tails[unit.key] = tail = tail.followed_by(stretches)
        if tail.spikes >= 3 * ENOUGH and tail.template is None:
            del self.tails[unit.key]
            unit.tail_count = 4 * unit.count
        elif tail.spikes >= MEMORY:
            unit.tail_count = unit.count + 2 * MEMORY
