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
from ..learning.bank import build_shown_bank
from ..learning.motion.corrector import JumpCorrector
from ..learning.state import LearnerState, UnitChange
from ..matching.bank import ENTRY, Bank
from ..matching.match_buffer import MatchArrays, MatchBuffer
from ..matching.scanner import STATE, Scanner
from ..matching.tails import RING
from ..network.dictionary import DictionaryNetwork
from ..parameters import Settings
from ..presets import Engine
from ..presets.adaptive import LIVE_BLOCK_S, Adaptive, build_update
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
    detector = attributes_of(known["noise"], names.THRESHOLDS) | attributes_of(stream["detector"], names.DETECTOR)
    network = attributes_of(known["dictionaries"], names.DICTIONARIES) | attributes_of(stream["batch"], names.BATCH)
    rest = attributes_of(known, names.PAPER) | attributes_of(stream, names.GAP)
    return Paper(conditioner, PeakDetector(**detector), DictionaryNetwork(**network), **rest)


def _mains_section(mains: Mains | None) -> Section | None:
    if mains is None:
        return None
    hum = mains.hum
    if hum is None:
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
    stored = section["hum"]
    if stored is None:
        return Mains(section["heard"], None, section["expected"])
    hum = Hum(records_of(stored, names.HUM_CLOCK, CLOCK), **attributes_of(stored, names.HUM))
    hum.harmonics = hum.harmonics.view(np.complex64)
    return Mains(section["heard"], hum, section["expected"])


def _adaptive_stream(engine: Adaptive, settings: Settings) -> Section:
    labeller = engine.labeller
    corrector = section_of(engine.corrector, names.JUMP_CORRECTOR)
    corrector |= section_of(engine.corrector.block.content(), names.SIGNAL)
    corrector["finding"] = engine.corrector.pending_result
    verdicts = {"id": np.array(list(engine.verdicts), np.int64)} | _verdict_columns(list(engine.verdicts.values()))
    return section_of(labeller, names.POSITION) | {
        "matcher": _scanner_section(labeller.scanner),
        "matcher_before_block": engine.match_buffer and _scanner_section(engine.match_buffer.scanner_at_start),
        "block": section_of(engine.block.content(), names.SIGNAL),
        "lesson": engine.pending_update and columns_of(engine.pending_update.changes, names.CHANGES),
        "ended": columns_of(engine.ended, names.ENDED) | _verdict_columns([unit.verdict for unit in engine.ended]),
        "verdicts": verdicts,
        "reflex": corrector,
        "bank": _bank_section(labeller.bank, engine.learner, settings),
        "chip": chip_section(engine.chip, labeller.bank),
    }


def _read_adaptive(conditioner: Conditioner, learner: LearnerState, stream: Section, settings: Settings) -> Adaptive:
    num_channels = len(learner.neighbourhoods.nearest)
    bank = _read_bank(stream["bank"], learner, settings)
    labeller = Labeller(_read_scanner(stream["matcher"]), bank, **attributes_of(stream, names.POSITION))
    signal = Signal(**attributes_of(stream["block"], names.SIGNAL))
    block = Block.empty(num_channels, max(LIVE_BLOCK_S, (len(signal.valid) + 1) * TICK_S))  # earlier ones were longer
    block.add(signal)
    engine = Adaptive(conditioner, labeller, learner, block, _read_corrector(stream.get("reflex"), num_channels))
    engine.chip = read_chip(stream.get("chip"), bank)

    # The block's matches are not stored, but made again.
    at_start = stream.get("matcher_before_block")
    if at_start and bank:
        arrays = MatchArrays.of(num_channels, learner.neighbourhoods.channels.shape[1], len(block.signal.valid))
        engine.match_buffer = MatchBuffer(bank, _read_scanner(at_start), arrays)
        engine.match_buffer.match(_read_scanner(at_start), block.signal, 0, block.filled)
    if stream["lesson"] is not None:
        learner.changes = [UnitChange(**row) for row in rows_of(stream["lesson"], names.CHANGES)]
        engine.pending_update = build_update(learner, settings)

    ended = zip(rows_of(stream["ended"], names.ENDED), _verdicts(stream["ended"]))
    engine.ended = [UnitSummary(**row, verdict=verdict) for row, verdict in ended]
    verdicts = stream.get("verdicts", {"id": []})
    engine.verdicts = dict(zip(map(int, verdicts["id"]), _verdicts(verdicts)))
    return engine


def _read_corrector(section: Section | None, num_channels: int) -> JumpCorrector:
    corrector = JumpCorrector.at_rest(num_channels)
    if section:
        corrector = replace(corrector, **attributes_of(section, names.JUMP_CORRECTOR))
        corrector.pending_result = section.get("finding")
        corrector.block.add(Signal(**attributes_of(section, names.SIGNAL)))
    return corrector


def _scanner_section(scanner: Scanner) -> Section:
    return section_of(scanner, names.MATCHER) | columns_of(scanner.state, names.MATCHER_COUNTERS)


def _read_scanner(section: Section) -> Scanner:
    stored = Scanner(state=records_of(section, names.MATCHER_COUNTERS, STATE), **attributes_of(section, names.MATCHER))
    # The kernels need aligned arrays.
    residual = zeros(*stored.residual.shape)
    residual[:] = stored.residual
    pending_tails = zeros(len(stored.residual), RING)
    if stored.pending_tails is not None:
        pending_tails[:] = stored.pending_tails
    return Scanner(residual, stored.state, stored.latest.copy(), pending_tails)


def _bank_section(bank: Bank | None, learner: LearnerState, settings: Settings) -> Section | str | None:
    """A bank that follows from the learner is not stored."""
    if bank is None:
        return None
    if learner.noise and _is_same(bank, build_shown_bank(learner, settings)):
        return "learned"
    return columns_of(bank.entries, names.BANK) | {
        "template": bank.templates,
        "noise": noise_section(bank.noise),
        "tails": [{"entry": int(entry), "values": tail} for entry, tail in bank.tails.items()],
    }


def _read_bank(section: Any, learner: LearnerState, settings: Settings) -> Bank | None:
    if section == "learned":
        return build_shown_bank(learner, settings)
    noise = None if section is None else read_noise(section["noise"])
    if noise is None:
        return None
    tails = {tail["entry"]: tail["values"] for tail in section.get("tails", [])}
    return Bank(noise, learner.neighbourhoods, records_of(section, names.BANK, ENTRY), section["template"], tails)


def _is_same(bank: Bank, other: Bank) -> bool:
    return (
        np.array_equal(bank.entries, other.entries)
        and np.array_equal(bank.templates, other.templates)
        and np.array_equal(bank.noise.whitener.weights, other.noise.whitener.weights)
        and bank.tails.keys() == other.tails.keys()
        and all(np.array_equal(tail, other.tails[entry]) for entry, tail in bank.tails.items())
    )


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
