"""Sorts from an acquisition system as it records, publishes the spikes and keeps them."""
