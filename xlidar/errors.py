"""The errors and warnings that xlidar raises."""

import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any, NamedTuple, Self

# The packages whose frames lie between the user's own line and a warning.
_LIBRARIES = ("xlidar", "contextlib", "dask", "xarray")
# The open lists of `recording`, each of which gets the text of every warning.
_RECORDS: ContextVar[tuple[list[str], ...]] = ContextVar("records", default=())


class Option(NamedTuple):
    """An option that a message names. Python and the command each have their own spelling of it."""

    name: str
    value: Any = None  # None names the option alone
    of: str = ""  # "lidar" for a LiDAR reader's, where the plots' reader has one of the same name

    def __str__(self) -> str:
        return f"{self.name}={'' if self.value is None else repr(self.value)}"


class Message(str):
    """Text in Python's spelling that keeps its `parts`: plain text, and the options in it."""

    parts: tuple[str | Option, ...]

    def __new__(cls, *parts: str | Option) -> Self:
        message = super().__new__(cls, "".join(map(str, parts)))
        message.parts = tuple(each for part in parts for each in getattr(part, "parts", [part]))
        return message

    @classmethod
    def of(cls, said: object) -> Self:
        """The message that an error or a warning carries, or else its plain text."""
        if isinstance(said, BaseException) and said.args and isinstance(said.args[0], Message):
            said = said.args[0]
        return cls(said if isinstance(said, str) else str(said))

    @classmethod
    def joined(cls, separator: str, messages: Iterable[str | Option]) -> Self:
        """As `separator.join`, but keeping the options."""
        parts = [part for message in messages for part in (separator, message)]
        return cls(*parts[1:])

    def filled(self, text: str) -> Self:
        """With `text` in the place of {}."""
        parts = (part.replace("{}", text) if isinstance(part, str) else part for part in self.parts)
        return type(self)(*parts)

    def spelled(self, spell: Callable[[Option], str]) -> str:
        """The text, with each option written as `spell` writes it."""
        return "".join(spell(part) if isinstance(part, Option) else part for part in self.parts)


class XlidarError(Exception):
    """Base of every refusal. The message names the cause and, where there is one, the fix.

    Examples
    --------
    >>> try:
    ...     xlidar.load("absent.zarr")
    ... except xlidar.XlidarError as error:
    ...     print(error)
    absent.zarr does not exist.
    """


class InputError(XlidarError, ValueError):
    """Data, a file or an option that cannot be used as it is."""


class StoreError(XlidarError, OSError):
    """A store that cannot be read, or must not be written."""


class NumericalError(XlidarError, ArithmeticError):
    """A covariance matrix that is not positive definite at the given parameters."""


class MissingExtraError(XlidarError, ImportError):
    """An optional dependency that is not installed."""


class XlidarWarning(UserWarning):
    """Base of every warning: the result stands, but look at the cause before you use it.

    Examples
    --------
    To stop at any of them:

    >>> import warnings
    >>> warnings.simplefilter("error", xlidar.XlidarWarning)
    """


class ConvergenceWarning(XlidarWarning):
    """The chains cannot be trusted to describe the posterior.

    Examples
    --------
    To refuse such a fit:

    >>> import warnings
    >>> warnings.simplefilter("error", xlidar.ConvergenceWarning)
    """


def warn(message: str, category: type[XlidarWarning] = XlidarWarning) -> None:
    """Issue a warning that points at the user's own line."""
    for record in _RECORDS.get():
        record.append(str(message))
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in _LIBRARIES:
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def recording() -> Iterator[list[str]]:
    """A list of the warnings issued inside, even those that the user's filters hide."""
    record: list[str] = []
    token = _RECORDS.set((*_RECORDS.get(), record))
    try:
        yield record
    finally:
        _RECORDS.reset(token)


@contextmanager
def without_warnings() -> Iterator[None]:
    """Hide all warnings, as in a trial run before a real run that gives the same ones."""
    token = _RECORDS.set(())
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        _RECORDS.reset(token)
