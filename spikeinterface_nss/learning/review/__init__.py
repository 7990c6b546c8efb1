"""The moves that change the set of units (birth, split, merge, retirement), and each unit's id and verdict."""
