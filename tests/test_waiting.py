"""The command's sign of life."""

import io
import sys
import threading
import time

import numba

from xlidar.cli.waiting import Waiting, showing_waits


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_log_gets_a_line_for_a_long_silence_and_then_few():
    waiting = Waiting(log := io.StringIO())
    waiting.begin("Fitting")
    waiting.write("\r0%|")
    now = time.monotonic()
    for seconds in 1, 4, 8, 20:
        waiting.tick(now + seconds)
    assert log.getvalue().split("\n") == ["\r0%|", "  Fitting: 4 s", "  Fitting: 20 s", ""]


def test_a_terminals_sign_is_erased_before_other_text():
    waiting = Waiting(terminal := Terminal())
    waiting.begin("Mapping")
    waiting.tick(time.monotonic() + 5)
    waiting.write("Done\n")
    assert terminal.getvalue() == f"\r  Mapping: 5 s\r{' ' * 14}\rDone\n"


def test_compiling_is_named_and_nothing_is_left_behind(capsys):
    stream, threads = sys.stderr, set(threading.enumerate())

    def twice(value):
        return value

    @numba.extending.overload(twice)
    def _while_compiling(value):
        waiting.tick(time.monotonic() + 5)
        return lambda value: 2 * value

    with showing_waits() as waiting:
        assert numba.njit(lambda value: twice(value))(2) == 4
    assert "compiling for the first use" in capsys.readouterr().err
    assert (sys.stderr, waiting.compilations) == (stream, 0)
    assert set(threading.enumerate()) <= threads
