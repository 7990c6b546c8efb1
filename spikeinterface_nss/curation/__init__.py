"""Whether a unit is a neuron, and how well it was sorted. This sets labels, and never changes the units."""
