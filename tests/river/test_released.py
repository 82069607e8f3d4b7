"""Pickles that release 0.1.0 wrote open whole, and go on learning."""

import pickle

import numpy as np
import pytest

from tests import truth
from tests.fixtures import keyed


def opened(name):
    estimator = pickle.loads(keyed.stored(f"river-{name}"))
    count, kind, parameters = keyed.RIVER[name]
    assert type(estimator).__name__ == kind
    assert estimator._get_params().items() >= parameters.items()
    return estimator, count


def named(prefix):
    return [name for name in keyed.RIVER if name.startswith(prefix)]


@pytest.mark.parametrize("name", named("features"))
def test_features(name):
    features, count = opened(name)
    first = features.transform_one(keyed.rows(count + 1, count + 2)[0])
    assert first["intensity"] > 0
    assert first["branching_ratio"] == (0 if count == keyed.YOUNG else pytest.approx(0.5, abs=0.15))
    if features.by:
        assert features.transform_one({"t": keyed.TIMES[count], "key": "rare"})["intensity"] == pytest.approx(
            count / 50 / (keyed.TIMES[count] - keyed.TIMES[0])
        )
    for x in keyed.rows(count, 3998):
        features.learn_one(x)
    last = pickle.loads(pickle.dumps(features)).transform_one(keyed.rows(3998, 3999)[0])
    expected = truth.intensity(keyed.TIMES[3998:3999], keyed.TIMES[3800:3998], 1.0, truth.exponential(0.5, 5))[0]
    assert last["intensity"] == pytest.approx(expected / (2 if features.channel else 1), rel=0.25)
    assert last["branching_ratio"] == pytest.approx(0.5, abs=0.08)


@pytest.mark.parametrize("name", named("anomaly"))
def test_anomaly(name):
    detector, count = opened(name)
    burst = [{"t": keyed.TIMES[1999] + step / 50, "key": "usual", "side": "a"} for step in range(1, 60)]
    scores = []
    for x in keyed.rows(count, 2000) + burst:
        scores.append(detector.score_one(x))
        detector.learn_one(x)
    assert (max(scores[:20]) > 0) == (count == keyed.GROWN)
    assert np.mean(scores[: -len(burst)]) < 0.6 and scores[-1] > 0.999


@pytest.mark.parametrize("name", named("drift"))
def test_drift(name):
    detector, count = opened(name)
    end, drifts = max(count + 50, 1000), []
    busier = [x | {"t": keyed.TIMES[end - 1] + x["t"] / 4} for x in keyed.rows(0, 1500)]
    for index, x in enumerate(keyed.rows(count, end) + busier, count - end):
        keyed.teach(detector, x)
        drifts += [index] * detector.drift_detected
    assert drifts and drifts[0] > 0
