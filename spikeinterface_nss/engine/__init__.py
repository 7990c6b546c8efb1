"""Drives the presets: chunks, blocks, threads, and when the learner's update takes effect."""
