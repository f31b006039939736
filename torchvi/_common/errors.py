"""The errors and warnings that callers catch by name."""


class NonFiniteError(FloatingPointError, RuntimeError):
    """The field is NaN or infinite where a method cannot back off. The parameters are as before the step."""


class LineSearchError(RuntimeError):
    """A line search ran out of trials. The parameters are as before the step."""


class ConvergenceWarning(UserWarning):
    """A result falls short of the accuracy asked for. The message gives the cause and what to try."""


def non_finite_field(where: str = "at the current point") -> NonFiniteError:
    return NonFiniteError(
        f"The field is non-finite (NaN or infinite) {where}, so the parameters were left as they were. Start where "
        "the field is defined, keep it there with a domain, or lower lr."
    )
