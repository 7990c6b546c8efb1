"""Learns and subtracts the artefact of stimuli, and measures how each unit answers them."""
