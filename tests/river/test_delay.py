"""Labels that come late, as under river's progressive validation with a delay."""

import pickle
from itertools import pairwise

import numpy as np
import pytest
from river import evaluate, linear_model, metrics, preprocessing, stream

from streamhawk import LateEventError
from streamhawk.river import HawkesAnomaly, HawkesFeatures
from tests.river.test_estimators import FIXED, HALF, output, run

TIMES = HALF.simulate(1000, 0).tolist()
DELAYS = {"constant": 5.0, "long": 300.0, "variable": lambda x, y: 1 + x["t"] * 1e6 % 20}


def delayed(estimator, rows, delay, pickle_at=None):
    """The output for each row when it is first seen, and when it is learned."""
    first, later = {}, {}
    for i, x, y in stream.simulate_qa([(x, True) for x in rows], "t", delay):
        if y is None:
            first[i] = output(estimator, x)
        else:
            estimator.learn_one(x)
            later[i] = output(estimator, x)
        if i == pickle_at:
            estimator = pickle.loads(pickle.dumps(estimator))
    return ([found[i] for i in range(len(rows))] for found in (first, later))


@pytest.mark.parametrize("kind", [HawkesFeatures, HawkesAnomaly])
@pytest.mark.parametrize("delay", DELAYS)
def test_each_event_counts_once_and_keeps_its_output(kind, delay):
    rows = [{"t": t, "key": i % 7 == 0} for i, t in enumerate(TIMES)]
    first, later = delayed(kind(by="key", **FIXED), rows, DELAYS[delay], pickle_at=1200)
    assert first == later == run(kind(by="key", **FIXED), rows)


@pytest.mark.parametrize("delay", DELAYS)
def test_a_delay_leaves_the_auc_as_it_was(delay):
    def auc(**timing):
        dataset = [({"t": t}, following - t < 0.2) for t, following in pairwise(HALF.simulate(2500, 1).tolist())]
        model = HawkesFeatures(**FIXED) | preprocessing.StandardScaler() | linear_model.LogisticRegression()
        return evaluate.progressive_val_score(dataset, model, metrics.RollingROCAUC(3000), **timing).get()

    assert auc(moment="t", delay=DELAYS[delay]) > max(auc() - 0.03, 0.6)


@pytest.mark.parametrize("delay", ["constant", "variable"])
def test_delays_may_begin_after_training_and_after_questions(delay):
    features, rows = HawkesFeatures(**FIXED), [{"t": t} for t in TIMES]
    expected = run(features.clone(), rows)
    run(features, rows[:800])
    fading = [features.transform_one({"t": TIMES[799] + lag})["intensity"] for lag in (0.01, 0.02, 0.03, 1e6)]
    assert fading == sorted(fading, reverse=True)
    first, later = delayed(features, rows[800:], DELAYS[delay])
    assert first[50:] == later[50:]
    np.testing.assert_allclose(*([row["intensity"] for row in found[-900:]] for found in (first, expected)), rtol=0.1)


@pytest.mark.parametrize("has_ids", [False, True])
def test_tied_events_each_count_but_a_second_read_does_not(has_ids):
    rows = [{"t": t // 0.25 / 4, "id": i * has_ids} for i, t in enumerate(TIMES)]
    expected, features = run(HawkesFeatures(**FIXED), rows), HawkesFeatures(**FIXED)
    for _, x, y in stream.simulate_qa([(x, True) for x in rows], "t", 5.0):
        if y is None:
            found = features.transform_one(x)
            assert features.transform_one(dict(x) if has_ids else x) == found
        else:
            features.learn_one(x)
    assert found == pytest.approx(expected[-1], abs=0 if has_ids else 0.05)


def test_an_event_out_of_order_is_still_refused_when_it_is_learned():
    features = HawkesFeatures(**FIXED)
    list(delayed(features, [{"t": t} for t in TIMES[:200]], 5.0))
    features.transform_one({"t": 1.5})
    with pytest.raises(LateEventError):
        features.learn_one({"t": 1.5})
