"""The chance that a unit of one recording and a unit of another are one neuron."""
