"""Distributed vectors, operators, linear solves and Krylov methods."""
