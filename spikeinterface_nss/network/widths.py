"""The widths that Lava 0.10 declares for Loihi 2. docs/loihi.md gives the source of each."""

WEIGHT_LIMIT = 127  # 8 bits, with a sign
#: Of what a connection delivers.
CURRENT_BITS = 16
#: Of what a neuron holds or sends.
STATE_BITS = 24
#: A magnitude must stay under these.
CURRENT_LIMIT = 1 << CURRENT_BITS - 1
STATE_LIMIT = 1 << STATE_BITS - 1
LONGEST_DELAY = 62  # steps, beyond the one that every synapse takes
