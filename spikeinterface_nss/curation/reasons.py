"""The labels of a unit, and the reasons for them."""

from enum import IntEnum

QUALITIES = ("noise", "mua", "good")


class Reason(IntEnum):
    """A model stores each one's ``code``, so they may be reworded and reordered, but not renamed."""

    sentence: str  # of up to 80 characters

    def __new__(cls, sentence: str) -> "Reason":
        reason = int.__new__(cls, len(cls.__members__))
        reason._value_ = int(reason)
        reason.sentence = sentence
        return reason

    # Why a unit is no neuron.
    ON_TRIAL = "It has too few spikes to be told from chance."
    PART = "It is part of a larger unit's spike."
    WRONG_SIGN = "It points the way that peak_sign leaves out."
    HASH = "It is too small or too rare to be told from noise and distant neurons."
    NOT_LOCAL = "It does not fade from wire to wire, as a neuron's spike does."
    NOT_A_SPIKE = "It is slower than a spike, or has the shape of a step or a pulse."
    MACHINE = "It keeps its beat more exactly than a neuron can."
    RINGING = "It fires again within 1.5 ms, or only in flurries of events, as ringing does."
    SHARED = "It fires at the same instant on several groups of channels."
    COPY = "It is another group's neuron, seen again through the wiring."
    MARKED = "It was marked as noise in the adopted sorting."
    # Only in models of earlier releases.
    STEP_OR_COMMON = "It has the shape of a step, or is the same on all channels, as an artefact is."
    STIMULUS = "It has the shape of a stimulator's pulse, and keeps its beat."
    NOT_NAMED = "It was not taken for a neuron."
    # Why a neuron's unit is good or mua.
    UNJUDGED = "It has not been judged."
    FEW_SPIKES = "It has too few spikes to judge."
    CLEAR = "It stands clear of noise and of other units."
    VIOLATIONS = "It fires within the refractory period, so it holds other spikes too."
    ALIKE = "It is too like another unit to be told from it."
    SMALL = "It is too small to be told from the noise."
    MIXED = "Its spikes seem to be of two kinds, which cannot be told apart yet."
    SUSPECT = "It has some marks of an artefact, in its spread, its shape or its timing."

    @property
    def code(self) -> str:
        return self.name.lower()


#: By number.
REASONS = tuple(Reason)
BY_CODE = {reason.code: reason for reason in Reason}
BY_SENTENCE = {reason.sentence: reason for reason in Reason}
ARTEFACTS = Reason.NOT_LOCAL, Reason.NOT_A_SPIKE, Reason.MACHINE, Reason.RINGING, Reason.SHARED
