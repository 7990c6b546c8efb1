"""SpikeGLX's command server."""
