"""The exceptions that Inversion raises on purpose."""


class InputError(ValueError):
    """The user's input is wrong. The message names the file, key or row, and the remedy."""


class SolveError(RuntimeError):
    """A linear or nonlinear solve failed, on every rank at once.

    Optimisers catch it at a trial point and try a shorter step.
    """


class NotConvergedWarning(UserWarning):
    """A run stopped before it met its tolerance."""
