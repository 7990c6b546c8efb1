"""Sends a pulse when a unit fires. A pulse may drive a stimulator in an animal, so in doubt none is sent."""
