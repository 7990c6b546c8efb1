"""The learner: it takes the matcher's evidence, a block at a time, and makes the next bank. Start at ``loop.py``."""
