"""The error of a market that has no result."""


class ClearingError(ArithmeticError):
    """The market could not be cleared."""
