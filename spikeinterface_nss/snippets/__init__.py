"""The adaptive preset on snippets that are already cut."""
