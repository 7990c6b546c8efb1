"""``realtime=True``: the learner runs in a process of its own, and no label waits for it.

The two processes share nothing but a pair of pipes, so neither can leave anything behind.
"""
