"""Sorts a recording that is all at hand, in two passes."""
