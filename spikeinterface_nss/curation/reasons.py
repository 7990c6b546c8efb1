"""The labels of a unit, and the reasons for them."""

QUALITIES = ("noise", "mua", "good")
#: Why a unit is no neuron, up to UNJUDGED; and from there on, why it is good or mua. Models store the codes.
REASONS = {
    "on_trial": "It has too few spikes to be told from chance.",
    "part": "It is part of a larger unit's spike.",
    "wrong_sign": "It points the way that peak_sign leaves out.",
    "hash": "It is too small or too rare to be told from noise and distant neurons.",
    "step_or_common": "It has the shape of a step, or is the same on all channels, as an artefact is.",
    "stimulus": "It has the shape of a stimulator's pulse, and keeps its beat.",
    "ringing": "It fires again within 1.5 ms, or only in flurries of events, as ringing does.",
    "marked": "It was marked as noise in the adopted sorting.",
    "not_named": "It was not taken for a neuron.",
    "unjudged": "It has not been judged.",
    "few_spikes": "It has too few spikes to judge.",
    "clear": "It stands clear of noise and of other units.",
    "violations": "It fires within the refractory period, so it holds other spikes too.",
    "alike": "It is too like another unit to be told from it.",
    "small": "It is too small to be told from the noise.",
    "mixed": "Its spikes seem to be of two kinds, which cannot be told apart yet.",
}
CODES = tuple(REASONS)
SENTENCES = tuple(REASONS.values())
ON_TRIAL, PART, WRONG_SIGN, HASH, MADE, STIMULUS, RINGING, MARKED = range(8)
UNJUDGED, FEW, CLEAR, VIOLATED, ALIKE, SMALL, MIXED = range(9, 16)
