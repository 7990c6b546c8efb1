"""``nss live --view``: the page of a run that is under way, served by another process."""
