"""The statistical model of a neuron's spikes: features, templates, the mixture, and the background."""
