"""Uncertainty: the Laplace approximation and sampling."""
