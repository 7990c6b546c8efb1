"""Says which unit is which neuron, in recordings of one implant that were sorted apart."""
