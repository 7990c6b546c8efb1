"""Makes a model whose units are those of someone else's sorting."""
