"""A run from start to result: levels, weight search, checkpoints."""
