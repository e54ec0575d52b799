"""What can go wrong. A file that cannot be written raises OSError."""


class DriftfieldError(Exception):
    """The base of this package's exceptions."""


class InputError(DriftfieldError, ValueError):
    """The data, the configuration or the request cannot be used as given. The message says what to change.

    An error about a cell, a row, a column or a file that cannot be opened says
    where in these attributes. Each is None where it is unknown.
    """

    file: str | None = None
    """The path as it was given, or a name such as "the data" for a table in memory."""
    row: int | None = None
    """Counted from 1: the line of a file, header included, or the position in a DataFrame."""
    column: str | None = None
    """The column's name."""
    value: str | None = None
    """The text of the cell, up to its 40th character."""


class TooLargeError(InputError, MemoryError):
    """The job would not fit in memory."""


class NumericalError(DriftfieldError, RuntimeError):
    """A factorisation or an iteration broke down."""


class DriftfieldWarning(UserWarning):
    """A check that a fit did not pass."""
