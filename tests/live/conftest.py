import numpy as np
import pytest

from streamhawk import HawkesIdentifier, Monitor
from tests.live.support import draw_events


@pytest.fixture(scope="session", autouse=True)
def _compiled():
    """Compile once, so that the services find the loops on disk, even those that are killed early."""
    monitor = Monitor()
    monitor.update_many(draw_events(300))
    monitor.identifier.solve()


@pytest.fixture
def same_model():
    """Compare a record with the model that a plain identifier learns from the same times."""

    def check(record, times, **options):
        identifier = HawkesIdentifier(solve_every=None, **options)
        identifier.update_many(np.asarray(times))
        model = identifier.solve()
        assert record["n_events"] == len(times)
        assert record["duration"] == pytest.approx(model.duration, rel=1e-9)
        assert record["baseline"] == pytest.approx(model.baseline, rel=1e-4)
        assert record["branching_ratio"] == pytest.approx(model.branching_ratio, rel=1e-4)

    return check


@pytest.fixture
def server():
    """Start a scripted server of ``tests.live.servers``."""
    started = []

    def start(kind, *arguments, **options):
        started.append(kind(*arguments, **options))
        return started[-1]

    yield start
    for one in started:
        one.stop()
