"""What became of a spike, as the log has it."""

SENT = "sent"
UNANSWERED = "unanswered"

# The spike could not be trusted.
POOR_FIT = "poor fit"
NOISE_BURST = "noise burst"
STALE = "too old"
ECHO_TEST = "echo test"

# No pulse was allowed just then.
DEAD = "dead time"
RATE_CAP = "rate cap"
GATE_CLOSED = "gate closed"
DISARMED = "disarmed"

# No pulse could be sent.
DOWN = "target down"
NOT_LOGGED = "not logged"
ENDED = "run ended"
