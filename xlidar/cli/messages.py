"""What the command prints: its steps, each warning once, and errors in its own terms.

xlidar's errors and warnings carry the options that they mention as `Option` objects, so that Python
can show `z_unit='ft'` where the command shows `--z-unit ft`. `Messages` does that spelling, and
keeps the warnings for the report.
"""

import re
import shlex
import signal
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any

import click
from tqdm import tqdm

from xlidar.cli.waiting import Waiting, showing_waits
from xlidar.errors import Message, Option, XlidarError, XlidarWarning
from xlidar.kernels.notice import show_compiling

_NEEDS_NO_QUOTES = re.compile(
    r"[\w.:/\\=+-]+"
)  # a word that neither cmd nor PowerShell would act on
_INTERRUPTED = 130  # the exit status that shells give for Ctrl-C


class Messages:
    """Prints to standard error, and keeps the warnings for the report."""

    def __init__(self, options: Mapping[str, Any], *, quiet: bool) -> None:
        self._options = options
        self.quiet = quiet
        self.warnings: list[str] = []
        self._waiting: Waiting | None = None

    def step(self, name: str, details: str = "") -> None:
        """Announce a step. Its name is shown again whenever it keeps the user waiting."""
        self.begin(name)
        self.say(f"{name} {details}".strip())

    def begin(self, name: str) -> None:
        """Name a step that is announced only if it keeps the user waiting."""
        if self._waiting:
            self._waiting.begin(name)

    def say(self, text: str) -> None:
        if not self.quiet:
            click.echo(text, err=True)

    def warn(self, message: Any, *_: Any, **__: Any) -> None:
        """Print each line of a warning once, and keep it.

        This can replace `warnings.showwarning`.
        """
        for line in self.plain(message).splitlines():
            if line and line not in self.warnings:
                self.warnings.append(line)
                self._print(f"Warning: {line}")

    def advise(self, message: Any) -> None:
        """Print a warning without keeping it, since the report says the same in its own way."""
        for line in self.plain(message).splitlines():
            if line not in self.warnings:
                self._print(f"Warning: {line}")

    def warn_if_new(self, message: Any) -> None:
        """Warn, unless the same has been said already, even with other numbers."""
        said = {_without_numbers(line) for line in self.warnings}
        for line in self.plain(message).splitlines():
            if _without_numbers(line) not in said:
                self.warn(line)

    def plain(self, message: Any) -> str:
        """Return an error, a warning or text as a string, with its options spelled as flags."""
        return Message.of(message).spelled(self._spell)

    def _spell(self, option: Option) -> str:
        """Return an option as it would be typed, or as in Python if the command lacks it."""
        name = f"{option.of}_{option.name}" if option.of else option.name
        if name == "located":  # The command has no such option, and sets it where it can.
            return "--metrics, with no --lidar, --imagery or --covariate"
        if name not in self._options:
            return str(option)
        if option.value is None or isinstance(self._options[name], bool):
            return flag(name)
        if isinstance(option.value, bool):
            return f"{flag(name)} {'yes' if option.value else 'no'}"
        values = option.value if isinstance(option.value, list) else [option.value]
        return " ".join(f"{flag(name)} {as_typed([str(each)])}" for each in values)

    @staticmethod
    def _print(line: str) -> None:
        tqdm.write(line, file=sys.stderr)  # above any progress bar

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Within this block, handle warnings, errors and Ctrl-C, and show any long waits.

        An expected error becomes one message, with no traceback.
        """
        handler = signal.signal(signal.SIGINT, _stop)
        show_compiling(not self.quiet)
        try:
            waits: Any = nullcontext() if self.quiet else showing_waits()
            with warnings.catch_warnings(), waits as self._waiting:
                warnings.simplefilter("always", XlidarWarning)
                warnings.showwarning = self.warn
                try:
                    yield
                except (XlidarError, OSError, ImportError, MemoryError) as error:
                    raise click.ClickException(self.plain(error) or repr(error)) from error
        finally:
            signal.signal(signal.SIGINT, handler)


def flag(name: str) -> str:
    """Return an option's name as it is typed: `--z-unit` for "z_unit"."""
    return f"--{name.replace('_', '-')}"


def as_typed(words: list[str]) -> str:
    """Join the words of a command, quoted for this platform's shell."""
    if sys.platform != "win32":
        return shlex.join(words)
    escaped = (word.replace('"', '""') for word in words)
    return " ".join(word if _NEEDS_NO_QUOTES.fullmatch(word) else f'"{word}"' for word in escaped)


def _without_numbers(line: str) -> str:
    """Return a warning without its numbers, and without its closing list of what it concerns."""
    return re.sub(r"[\d,.]+", "", line.partition(" This concerns ")[0])


def _stop(*_: Any) -> None:
    """Exit on Ctrl-C.

    After a KeyboardInterrupt, a fit would return half done and be saved as whole.
    """
    click.echo("\nStopped. Add --resume to the same command to go on.", err=True)
    sys.exit(_INTERRUPTED)
