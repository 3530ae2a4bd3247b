"""What the user reads: steps, each warning once, and refusals in the command's own terms."""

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

_PLAIN = re.compile(r"[\w.:/\\=+-]+")  # a word that neither cmd nor PowerShell would act on
_INTERRUPTED = 130


class Messages:
    """Prints to standard error, and keeps the warnings for the report."""

    def __init__(self, options: Mapping[str, Any], *, quiet: bool) -> None:
        self._options, self.quiet = options, quiet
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
        for line in self.plain(message).splitlines():
            if line and line not in self.warnings:
                self.warnings.append(line)
                self._print(f"Warning: {line}")

    def advise(self, message: Any) -> None:
        """Warn whoever runs the command, of something that the report tells in its own way."""
        for line in self.plain(message).splitlines():
            if line not in self.warnings:
                self._print(f"Warning: {line}")

    def warn_if_new(self, message: Any) -> None:
        """Warn of what has not been said already, even with other numbers."""
        said = {_wording(line) for line in self.warnings}
        for line in self.plain(message).splitlines():
            if _wording(line) not in said:
                self.warn(line)

    def plain(self, message: Any) -> str:
        """An error, a warning or text, with the options that it carries as the command has them."""
        return Message.of(message).spelled(self._spell)

    def _spell(self, option: Option) -> str:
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
        """Take over warnings and Ctrl-C, show waits, and make any refusal one message."""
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
    return f"--{name.replace('_', '-')}"


def as_typed(words: list[str]) -> str:
    """Words of a command, quoted for this platform's shell."""
    if sys.platform != "win32":
        return shlex.join(words)
    escaped = (word.replace('"', '""') for word in words)
    return " ".join(word if _PLAIN.fullmatch(word) else f'"{word}"' for word in escaped)


def _wording(line: str) -> str:
    return re.sub(r"[\d,.]+", "", line.partition(" This concerns ")[0])


def _stop(*_: Any) -> None:
    """Not a KeyboardInterrupt, on which a fit would return half done, and be saved as whole."""
    click.echo("\nStopped. Add --resume to the same command to go on.", err=True)
    sys.exit(_INTERRUPTED)
