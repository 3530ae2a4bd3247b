"""What the user reads: steps, each warning once, and refusals in the command's own terms."""

import re
import signal
import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import click

_KEYWORD = re.compile(r"(?<![\w=-])(?<!\w\()(\w+)=(True\b|\[?(['\"])(.*?)\3\]?|[\d.]*\d)?")
_INTERRUPTED = 130


class Messages:
    """Prints to standard error, and keeps the warnings for the report."""

    def __init__(self, options: Collection[str], *, quiet: bool) -> None:
        self._options, self.quiet = options, quiet
        self.warnings: list[str] = []

    def say(self, text: str) -> None:
        if not self.quiet:
            click.echo(text, err=True)

    def warn(self, message: Any, *_: Any, **__: Any) -> None:
        for line in self.plain(message).splitlines():
            if line and line not in self.warnings:
                self.warnings.append(line)
                self._print(f"Warning: {line}")

    def warn_if_new(self, message: Any) -> None:
        """Warn of what has not been said already, even with other numbers."""
        said = {_wording(line) for line in self.warnings}
        for line in self.plain(message).splitlines():
            if _wording(line) not in said:
                self.warn(line)

    def plain(self, message: Any) -> str:
        """With `--z-unit ft` for Python's `z_unit='ft'`, wherever the command has that option."""

        def option(match: re.Match[str]) -> str:
            if match[1] not in self._options:
                return match[0]
            value = "" if match[2] == "True" else match[4] or match[2] or ""
            return f"{flag(match[1])} {value}".rstrip()

        return _KEYWORD.sub(option, str(message))

    @staticmethod
    def _print(line: str) -> None:
        from tqdm import tqdm

        tqdm.write(line, file=sys.stderr)  # above any progress bar

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Take over warnings and Ctrl-C, and make any refusal one message."""
        handler = signal.signal(signal.SIGINT, _stop)
        try:
            from xlidar import XlidarError, XlidarWarning

            with warnings.catch_warnings():
                warnings.simplefilter("always", XlidarWarning)
                warnings.showwarning = self.warn
                try:
                    yield
                except (XlidarError, OSError, ImportError, MemoryError) as error:
                    raise click.ClickException(self.plain(error) or repr(error)) from error
        finally:
            signal.signal(signal.SIGINT, handler)


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def unheard() -> Any:
    """A context for a trial of work that is done again, and warns then."""
    return warnings.catch_warnings(action="ignore")


def _wording(line: str) -> str:
    return re.sub(r"[\d,.]+", "", line.partition(" This concerns ")[0])


def _stop(*_: Any) -> None:
    """Not a KeyboardInterrupt, on which a fit would return half done, and be saved as whole."""
    click.echo("\nStopped. Add --resume to the same command to go on.", err=True)
    sys.exit(_INTERRUPTED)
