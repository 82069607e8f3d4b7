import numpy as np
import pytest

from streamhawk.formats.chunk import Chunk
from streamhawk.formats.messages import Part
from streamhawk.live.service.repeats import SequenceLog

TIMES = np.cumsum(np.random.default_rng(0).exponential(1.0, 5000))


def sift(log, numbers, times=None, size=7):
    """Return the times that pass, and the counts of repeated and missed."""
    numbers = np.asarray(numbers)
    times = TIMES[numbers] if times is None else np.asarray(times)
    rows = np.column_stack([numbers, np.ones_like(numbers)])
    results = [
        log.sift(Part(None, Chunk(times[first : first + size]), rows[first : first + size]))
        for first in range(0, len(numbers), size)
    ]
    passed = [time for result in results for chunk in result.stretches for time in chunk.times.tolist()]
    return passed, sum(result[1] for result in results), sum(result[2] for result in results)


@pytest.mark.parametrize("again", [0, 1234, 2999])
def test_a_replay_from_any_point_is_dropped(again):
    log = SequenceLog()
    assert sift(log, [*range(3000), *range(again, 5000)]) == (TIMES.tolist(), 3000 - again, 0)
    assert len(log.ranges) <= 64


def test_a_number_that_comes_out_of_turn_is_not_a_repeat():
    assert sift(SequenceLog(), [0, 1, 4, 2, 4, 5, 2]) == (TIMES[[0, 1, 4, 2, 5]].tolist(), 2, 2)


@pytest.mark.parametrize("clock", [0.123, 1e4])
def test_a_sender_that_counts_from_zero_again_is_heard(clock):
    log = SequenceLog()
    sift(log, range(3000))
    assert sift(log, range(500), TIMES[:500] + clock)[0] == (TIMES[:500] + clock).tolist()


def test_a_wild_number_blocks_nothing():
    numbers = [*range(100), 2**63 - 1, *range(101, 3000)]
    assert sift(SequenceLog(), numbers, TIMES[:3000]) == (TIMES[:3000].tolist(), 0, 0)


def test_a_batch_is_dropped_whole():
    log, part = SequenceLog(), Part(None, Chunk(TIMES[:5]), np.array([[0, 2], [1, 3]]))
    assert [len(log.sift(part).stretches[0]) for _ in range(2)] == [5, 0]


def test_a_number_that_was_filtered_out_is_not_missed():
    numbers = np.array([*range(200), *range(300, 400), 399])
    part = Part(None, Chunk(TIMES[numbers]), np.column_stack([numbers, np.ones_like(numbers)]), filtered=True)
    stretches, n_repeated, n_missed = SequenceLog().sift(part)
    assert ([len(chunk) for chunk in stretches], n_repeated, n_missed) == ([300], 1, 0)
