"""Priors: each turns a function space and a few numbers into a penalty."""
