"""Each preset's two sections of a model file: what it knows, and what it needs to go on in mid-block."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._kernels import zeros
from ..curation.reasons import BY_CODE, BY_SENTENCE
from ..curation.verdict import Verdict
from ..frontend.blocks import TICK_S, Block
from ..frontend.conditioner import Conditioner, Signal
from ..frontend.layout import Group
from ..frontend.mains import CLOCK, Hum, Mains
from ..frontend.peaks import PeakDetector
from ..learning.learner import Learner
from ..learning.motion.corrector import JumpCorrector
from ..learning.population import Change
from ..matching.bank import ENTRY, Bank
from ..matching.match_buffer import MatchArrays, MatchBuffer
from ..matching.scanner import STATE, Scanner
from ..matching.tails import RING
from ..network.dictionary import DictionaryNetwork
from ..parameters import Settings
from ..presets import Engine
from ..presets.adaptive import LIVE_BLOCK_S, Adaptive
from ..presets.labeller import Labeller
from ..presets.paper import Paper
from ..presets.parts import UnitSummary
from . import names
from .chip_state import chip_section, read_chip
from .learner import learner_section, noise_section, read_learner, read_noise
from .names import attributes_of, columns_of, records_of, rows_of, section_of

Section = dict[str, Any]


def sections_of(engine: Engine, settings: Settings) -> tuple[Section, Section]:
    stream = {"filter": section_of(engine.conditioner, names.FILTER), "mains": _mains_section(engine.conditioner.mains)}
    if isinstance(engine, Adaptive):
        return learner_section(engine.learner), stream | _adaptive_stream(engine, settings)
    known = section_of(engine, names.PAPER) | {
        "dictionaries": section_of(engine.network, names.DICTIONARIES),
        "noise": section_of(engine.detector, names.THRESHOLDS),
    }
    stream |= {
        "detector": section_of(engine.detector, names.DETECTOR),
        "batch": section_of(engine.network, names.BATCH),
    }
    return known, stream | section_of(engine, names.GAP)


def read_engine(settings: Settings, group: Group, known: Section, stream: Section) -> Engine:
    conditioner = Conditioner(**attributes_of(stream["filter"], names.FILTER), mains=_read_mains(stream.get("mains")))
    if settings.preset == "adaptive":
        return _read_adaptive(conditioner, read_learner(group, known), stream, settings)
    return Paper(
        conditioner,
        PeakDetector(
            **attributes_of(known["noise"], names.THRESHOLDS), **attributes_of(stream["detector"], names.DETECTOR)
        ),
        DictionaryNetwork(
            **attributes_of(known["dictionaries"], names.DICTIONARIES), **attributes_of(stream["batch"], names.BATCH)
        ),
        **attributes_of(known, names.PAPER),
        **attributes_of(stream, names.GAP),
    )


def _mains_section(mains: Mains | None) -> Section | None:
    if mains is None:
        return None
    if (hum := mains.hum) is None:
        return {"heard": mains.heard, "expected": mains.expected, "hum": None}
    pairs = {"harmonics": hum.harmonics.view(np.float32)}
    return {
        "heard": mains.heard,
        "expected": mains.expected,
        "hum": section_of(hum, names.HUM) | pairs | columns_of(hum.clock, names.HUM_CLOCK),
    }


def _read_mains(section: Section | None) -> Mains | None:
    if section is None:
        return None
    if (stored := section["hum"]) is None:
        return Mains(section["heard"], None, section["expected"])
    hum = Hum(records_of(stored, names.HUM_CLOCK, CLOCK), **attributes_of(stored, names.HUM))
    hum.harmonics = hum.harmonics.view(np.complex64)
    return Mains(section["heard"], hum, section["expected"])


def _adaptive_stream(engine: Adaptive, settings: Settings) -> Section:
    labeller, reflex, bank = engine.labeller, engine.reflex, engine.labeller.bank
    section = section_of(labeller, names.POSITION) | {
        "matcher": _scanner_section(labeller.scanner),
        "matcher_before_block": engine.witness and _scanner_section(engine.witness.opening),
        "block": section_of(engine.block.content(), names.SIGNAL),
        "lesson": engine.lesson and columns_of(engine.lesson.changes, names.CHANGES),
        "ended": columns_of(engine.ended, names.ENDED) | _verdict_columns([u.verdict for u in engine.ended]),
        "verdicts": {"id": np.array(list(engine.verdicts), np.int64)}
        | _verdict_columns(list(engine.verdicts.values())),
        "reflex": section_of(reflex, names.REFLEX)
        | section_of(reflex.block.content(), names.SIGNAL)
        | {"finding": reflex.finding},
        "bank": None if bank is None else "learned",
        "chip": chip_section(engine.chip, bank),
    }
    if bank is not None and not (engine.learner.noise and _is_same(bank, engine.shown_bank(settings))):
        noise = noise_section(bank.noise)
        tails = [{"entry": int(entry), "values": tail} for entry, tail in bank.tails.items()]
        more = {"template": bank.templates, "noise": noise, "tails": tails}
        section["bank"] = columns_of(bank.entries, names.BANK) | more
    return section


def _scanner_section(scanner: Scanner) -> Section:
    return section_of(scanner, names.MATCHER) | columns_of(scanner.state, names.MATCHER_COUNTERS)


def _read_scanner(section: Section) -> Scanner:
    scanner = Scanner(state=records_of(section, names.MATCHER_COUNTERS, STATE), **attributes_of(section, names.MATCHER))
    residual, owed = zeros(*scanner.residual.shape), zeros(len(scanner.residual), RING)  # which are aligned
    residual[:], owed[:] = scanner.residual, 0 if scanner.owed is None else scanner.owed
    return Scanner(residual, scanner.state, scanner.latest.copy(), owed)


def _is_same(bank: Bank, latest: Bank) -> bool:
    pairs = (bank.entries, latest.entries), (bank.templates, latest.templates)
    pairs += ((bank.noise.whitener.weights, latest.noise.whitener.weights),)  # type: ignore[assignment]
    same_tails = bank.tails.keys() == latest.tails.keys() and all(
        np.array_equal(tail, latest.tails[entry]) for entry, tail in bank.tails.items()
    )
    return same_tails and all(np.array_equal(*pair) for pair in pairs)


def _read_adaptive(conditioner: Conditioner, learner: Learner, stream: Section, settings: Settings) -> Adaptive:
    stored, channels = stream["bank"], len(learner.neighbourhoods.nearest)
    labeller = Labeller(_read_scanner(stream["matcher"]), None, **attributes_of(stream, names.POSITION))
    signal = Signal(**attributes_of(stream["block"], names.SIGNAL))
    block = Block.empty(channels, max(LIVE_BLOCK_S, (len(signal.valid) + 1) * TICK_S))  # earlier ones were longer
    engine = Adaptive(conditioner, labeller, learner, block, JumpCorrector.at_rest(channels))
    if stored == "learned":
        labeller.bank = engine.shown_bank(settings)
    elif stored is not None and (noise := read_noise(stored["noise"])):
        tails = {tail["entry"]: tail["values"] for tail in stored.get("tails", [])}
        labeller.bank = Bank(
            noise, learner.neighbourhoods, records_of(stored, names.BANK, ENTRY), stored["template"], tails
        )
    block.add(signal)
    if (opening := stream.get("matcher_before_block")) and labeller.bank:
        sheets = MatchArrays.of(channels, learner.neighbourhoods.channels.shape[1], len(block.signal.valid))
        engine.witness = MatchBuffer(labeller.bank, _read_scanner(opening), sheets)
        engine.witness.match(_read_scanner(opening), block.signal, 0, block.filled)
    if reflex := stream.get("reflex"):
        engine.reflex = replace(engine.reflex, **attributes_of(reflex, names.REFLEX))
        engine.reflex.finding = reflex.get("finding")
        engine.reflex.block.add(Signal(**attributes_of(reflex, names.SIGNAL)))
    if stream["lesson"] is not None:
        learner.changes = [Change(**row) for row in rows_of(stream["lesson"], names.CHANGES)]
        engine.lesson = engine.sum_up(settings)
    ended, verdicts = stream["ended"], stream.get("verdicts", {"id": []})
    engine.ended = [
        UnitSummary(**row, verdict=verdict) for row, verdict in zip(rows_of(ended, names.ENDED), _verdicts(ended))
    ]
    engine.verdicts = dict(zip(map(int, verdicts["id"]), _verdicts(verdicts)))
    engine.chip = read_chip(stream.get("chip"), labeller.bank)
    return engine


def _verdict_columns(verdicts: list[Verdict]) -> Section:
    """A model holds each reason as its code, so that the sentences can be reworded."""
    columns = columns_of(verdicts, names.VERDICTS)
    codes = [BY_SENTENCE[sentence].code for sentence in columns.pop("quality_reason")]
    return columns | {"reason": np.array(codes, "U20")}


def _verdicts(columns: Section) -> list[Verdict]:
    if "quality" not in columns:
        return [Verdict() for _ in columns["id"]]
    sentences = [BY_CODE[code].sentence for code in columns["reason"]]
    return [Verdict(**row) for row in rows_of(columns | {"quality_reason": sentences}, names.VERDICTS)]
