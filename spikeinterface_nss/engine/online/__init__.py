"""Feeds the adaptive preset with a stream, whose samples are each seen once."""
