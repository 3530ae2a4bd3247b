import threading

import pytest

from xlidar.threads import made_ahead


@pytest.mark.parametrize("count", [1, 3])
def test_streams_of_any_length_take_turns(count):
    streams = map(iter, ["abcd", "", "A", "12"])
    assert "".join(made_ahead(*streams, count=count)) == "aA1b2cd"


def test_streams_are_made_side_by_side():
    meeting = threading.Barrier(3, timeout=60)
    streams = [(meeting.wait() for _ in range(2)) for _ in range(3)]
    assert sorted(made_ahead(*streams, count=1)) == [0, 0, 1, 1, 2, 2]


def test_a_failure_reaches_the_reader_and_stops_every_thread():
    before = set(threading.enumerate())
    with pytest.raises(ZeroDivisionError):
        list(made_ahead(iter(range(10**9)), (1 / x for x in (1, 0)), count=2))
    assert set(threading.enumerate()) <= before
