"""Looks at a recording and its result, and says what is wrong. Nothing here changes a spike."""
