"""Forward models: maps from the parameter to predicted data."""
