"""Drives the presets: chunks, blocks, threads, and when a lesson takes effect."""
