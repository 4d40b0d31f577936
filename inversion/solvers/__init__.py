"""Optimisation methods, one to a file, and the loop that drives them."""
