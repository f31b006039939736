"""The errors and warnings that callers catch by name."""


class NonFiniteError(FloatingPointError, RuntimeError):
    """The field is NaN or infinite where a method cannot back off. The parameters are as before the step."""


class LineSearchError(RuntimeError):
    """A line search ran out of trials. The parameters are as before the step."""


class ConvergenceWarning(UserWarning):
    """A result falls short of the accuracy asked for. The message gives the cause and what to try."""
