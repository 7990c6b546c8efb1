"""The release, in a module of its own, so that the engine can name it without importing SpikeInterface."""

__version__ = "0.1.0"
