"""Sorts many recordings, each in a process of its own, here or on a cluster, and remembers what is done."""
