"""What can go wrong. A file that cannot be written raises OSError."""


class DriftfieldError(Exception):
    """The base of this package's exceptions."""


class InputError(DriftfieldError, ValueError):
    """The data, the configuration or the request cannot be used as given. The message says what to change."""


class TooLargeError(InputError, MemoryError):
    """The job would not fit in memory."""


class NumericalError(DriftfieldError, RuntimeError):
    """A factorisation or an iteration broke down."""


class DriftfieldWarning(UserWarning):
    """A check that a fit did not pass."""
