"""``backend="chip"``: the streaming network labels in the host's place."""
