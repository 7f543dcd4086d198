import threading
import time

import pytest

from agpeps.arrays.registry import get_backend
from agpeps.parallel.communicator import Communicator
from agpeps.parallel.team import Team


def test_batches_cover_all_in_order_on_several_threads_that_end_with_the_team():
    before, together = threading.active_count(), threading.Barrier(3, timeout=60)

    def work(some):
        together.wait()
        return list(range(23))[some]

    with Team(get_backend(), Communicator(), 3).active() as team:
        parts = team.in_batches(work, 23, 5)
        assert team.in_batches(work, 0, 5) == []
    assert [number for part in parts for number in part] == list(range(23))
    assert (len(parts), max(map(len, parts))) == (6, 4)
    assert threading.active_count() == before


@pytest.mark.parametrize("failing", ["MainThread", "agpeps_0"])
def test_the_first_error_is_raised_and_stops_the_other_threads(failing):
    together = threading.Barrier(2, timeout=60)

    def work(_):
        together.wait()
        if (threading.current_thread().name == "agpeps_0") == (failing == "agpeps_0"):
            raise KeyError(failing)
        for _ in range(60_000):
            team.poll()
            time.sleep(0.001)
        raise AssertionError

    with Team(get_backend(), Communicator(), 2).active() as team:
        with pytest.raises(KeyError, match=failing):
            team.each(work, range(2))
        team.poll()
        assert team.each(abs, [-1, 2, -3]) == [1, 2, 3]
