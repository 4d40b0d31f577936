"""The contracts between models, priors and solvers."""
