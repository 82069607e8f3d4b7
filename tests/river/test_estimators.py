"""The river estimators: river's own checks, and their outputs against the true process."""

import pickle
from datetime import datetime, timedelta
from functools import cache
from itertools import pairwise

import msgspec
import numpy as np
import pytest
from river import anomaly, checks, compose, datasets, evaluate, linear_model, metrics, preprocessing

import streamhawk as sh
from streamhawk.river import HawkesAnomaly, HawkesDrift, HawkesFeatures
from tests import truth

HALF = truth.Process(1.0, truth.exponential(0.5, 5))
FIXED = {"beta": 5.0, "order": 2}
PAIR = [[truth.exponential(0.4, 5), None], [truth.exponential(0.6, 5), None]]


@cache
def stream(duration, seed=0):
    return tuple(HALF.simulate(duration, seed).tolist())


def output(estimator, x):
    return estimator.score_one(x) if isinstance(estimator, HawkesAnomaly) else estimator.transform_one(x)


def run(estimator, events):
    """The output for each event, before it is learned."""
    found = []
    for event in events:
        x = event if isinstance(event, dict) else {"t": event}
        found.append(output(estimator, x))
        estimator.learn_one(x)
    return found


def column(features, name):
    return np.array([row[name] for row in features])


def with_burst(count):
    """A stream, then `count` events at ten times its rate, then the stream again. Also where the burst is."""
    burst = 1500 + np.cumsum(np.random.default_rng(0).exponential(1 / 20, count))
    start = len(stream(1500))
    return [*stream(1500), *burst.tolist(), *(burst[-1] + stream(200, 1)).tolist()], slice(start, start + count)


def labelled(count):
    """Rows for river's checks, whose own data for anomaly detectors would be downloaded."""
    times, burst = with_burst(100)
    rows = [({"t": t, "a": 1.0, "b": 2.0, "c": 3.0}, burst.start <= i < burst.stop) for i, t in enumerate(times)]
    return rows[-count:]


CHECKS = [
    pytest.param(kind, check, id=f"{kind.__name__}-{check.__name__}")
    for kind in (HawkesFeatures, HawkesAnomaly)
    for check in checks.yield_checks(kind())
]


@pytest.fixture(autouse=True, scope="module")
def _no_downloads():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("river.datasets.base.RemoteDataset.download", lambda *_, **__: pytest.fail("a download"))
        yield


@pytest.mark.parametrize(("kind", "check"), CHECKS)
def test_rivers_estimator_checks(kind, check):
    estimator = kind(**FIXED)
    if "dataset" not in getattr(check, "keywords", {}):
        check(estimator)
    elif check.__name__ in estimator._unit_test_skips():
        with pytest.raises(sh.InputError, match="no field 't'"):
            check(estimator, dataset=iter(labelled(900)))
    else:
        check(estimator, dataset=labelled(900))


def test_check_estimator_passes_on_rivers_own_data():
    for parameters in HawkesFeatures._unit_test_params():
        checks.check_estimator(HawkesFeatures(**parameters, **FIXED))


def test_the_drift_detector_passes_the_checks_that_apply_to_it():
    detector = HawkesDrift(1e-5, half_life=100.0)
    for name in ("repr", "str", "doc", "clone_is_idempotent", "repr_roundtrips_clone", "get_params_matches_signature"):
        getattr(checks.common, f"check_{name}")(detector)
    assert detector.clone()._get_params() == {"false_alarm": 1e-5, "half_life": 100.0}


@pytest.mark.parametrize("options", [{}, FIXED])
def test_features_are_those_of_the_true_process(options):
    times = np.array(stream(6000))
    features = run(HawkesFeatures(**options), times)[-300:]
    intensity = truth.intensity(times[-300:], times[-400:], HALF.baseline, HALF.kernel)
    residuals = np.diff(truth.compensator(times[-301:], times[-400:], HALF.baseline, HALF.kernel))
    np.testing.assert_allclose(column(features, "intensity"), intensity, rtol=0.15)
    np.testing.assert_allclose(column(features, "residual"), residuals, rtol=0.15)
    np.testing.assert_allclose(column(features, "excitation_share"), 1 - HALF.baseline / intensity, atol=0.06)
    np.testing.assert_allclose(column(features, "branching_ratio"), 0.5, atol=0.05)


def test_until_there_is_a_model_the_rate_is_constant():
    first, second, *_, last = run(HawkesFeatures(), np.arange(50) * 2.0)
    assert first == {"intensity": 0, "excitation_share": 0, "branching_ratio": 0, "residual": 0}
    assert second == pytest.approx(first | {"intensity": 0.5, "residual": 1}) == last


@pytest.mark.parametrize("ties", ["spread", "merge", "keep"])
def test_no_event_sees_itself_or_its_ties(ties):
    features, at_stamp = HawkesFeatures(ties=ties, **FIXED), {}
    for t in np.floor(np.array(stream(500)) * 10).tolist():
        before = features.transform_one({"t": t / 10})
        features.learn_one({"t": t / 10})
        assert features.transform_one({"t": t / 10}) == before == at_stamp.setdefault(t, before)
    assert len(at_stamp) < 0.9 * len(stream(500))


def test_a_score_is_the_same_after_its_event_is_learned():
    detector = HawkesAnomaly(**FIXED)
    for t in stream(400):
        before = detector.score_one({"t": t})
        detector.learn_one({"t": t})
        assert detector.score_one({"t": t}) == before


@pytest.mark.parametrize("kind", [HawkesFeatures, HawkesAnomaly])
@pytest.mark.parametrize("count", [0, 50, 700])
def test_reading_changes_nothing_and_a_pickle_goes_on_alike(kind, count):
    rows = [{"t": t, "key": "a"} for t in stream(600)]
    estimator = kind(by="key", **FIXED)
    expected = run(estimator.clone(), rows)
    run(estimator, rows[:count])
    stored = pickle.dumps(estimator)
    for x in ({"t": 1e6, "key": "a"}, {"t": -5.0, "key": "a"}, {"t": 3.0, "key": "new"}):
        output(estimator, x)
    assert pickle.dumps(estimator) == stored
    assert run(pickle.loads(stored), rows[count:]) == run(estimator, rows[count:]) == expected[count:]


def test_the_fields_of_a_pickled_stream_are_fixed():
    """Beside a monitor's checkpoint, a pickle holds these. A change needs a new version of the format."""
    detector = HawkesAnomaly(**FIXED)
    run(detector, stream(100))
    stored = msgspec.msgpack.decode(detector.__getstate__()["_streams"][None].__getstate__()[1][32:])
    assert " ".join(stored) == "counts lasts stepper source learned wait tick stamp readings radius score codes"
    assert " ".join(stored["stepper"]) == "predictor channels radius last_intensity"


@pytest.mark.parametrize("kind", [HawkesFeatures, HawkesAnomaly])
@pytest.mark.parametrize("by", ["key", ["site", "key"]])
def test_keys_are_independent_streams(kind, by):
    rows = [{"t": t, "site": 1, "key": key} for key in (0, 1) for t in stream(200, key)]
    rows.sort(key=lambda x: x["t"])
    together = run(kind(by=by, **FIXED), rows)
    for key in (0, 1):
        own = [found for found, x in zip(together, rows, strict=True) if x["key"] == key]
        assert own == run(kind(**FIXED), stream(200, key))


def test_time_stamps_and_integers_give_what_seconds_give():
    micros = np.round(np.array(stream(300)) * 1e6).astype(int).tolist()
    expected = column(run(HawkesFeatures(**FIXED), [t / 1e6 for t in micros]), "intensity")
    dates = [datetime(2024, 1, 1) + timedelta(microseconds=t) for t in micros]
    np.testing.assert_allclose(column(run(HawkesFeatures(**FIXED), dates), "intensity"), expected, rtol=1e-5)
    whole = run(HawkesFeatures(beta=5e-6, order=2), [t + 2**60 for t in micros])
    np.testing.assert_allclose(column(whole, "intensity") * 1e6, expected, rtol=1e-3)


def test_high_scores_are_as_rare_as_they_say():
    scores = np.array(run(HawkesAnomaly(), stream(10_000)))
    assert scores.min() >= 0 and scores.max() <= 1
    assert 0.04 < np.mean(scores > 0.9) < 0.15
    assert 0.002 < np.mean(scores > 0.99) < 0.025


def test_ties_are_not_a_burst():
    times, burst = with_burst(300)
    scores = np.array(run(HawkesAnomaly(), np.floor(np.array(times) * 4) / 4))
    assert np.mean(scores[: burst.start] > 0.99) < 0.025
    assert np.mean(scores[burst] > 0.99) > 0.8


def test_a_sustained_burst_scores_high_until_it_ends():
    times, burst = with_burst(600)
    scores = np.array(run(HawkesAnomaly(), times))
    assert scores[burst][40:].min() > 0.99
    assert scores[burst.stop + 60 :].mean() < 0.6


def test_features_follow_a_change():
    after = 2000 + truth.Process(4.0, HALF.kernel).simulate(700, 1)
    last = run(HawkesFeatures(), [*stream(2000), *after])[-1]
    assert last["branching_ratio"] == pytest.approx(0.5, abs=0.1)
    assert last["intensity"] * (1 - last["excitation_share"]) == pytest.approx(4, rel=0.2)


def test_a_network_gives_each_channels_intensity():
    times, codes = truth.simulate_network([1.0, 0.5], PAIR, 4000, 0)
    rows = [{"t": t, "side": "ab"[code]} for t, code in zip(times.tolist(), codes, strict=True)]
    network = {"channel": "side", "channels": ["a", "b"]}
    features = run(HawkesFeatures(**network, **FIXED), rows)[-200:]
    for label, baseline, (kernel, _) in zip("ab", (1.0, 0.5), PAIR, strict=True):
        expected = truth.intensity(times[-200:], times[codes == 0][-400:], baseline, kernel)
        np.testing.assert_allclose(column(features, f"intensity_{label}"), expected, rtol=0.2)
    assert all(row["intensity"] == row[f"intensity_{x['side']}"] for row, x in zip(features, rows[-200:], strict=True))
    assert column(features, "residual").mean() == pytest.approx(1, abs=0.2)

    burst = [{"t": 4000 + step / 10, "side": "b"} for step in range(30)]
    scores = run(HawkesAnomaly(**network, **FIXED), rows + burst)
    assert np.mean(scores[:-30]) < 0.6 and min(scores[-15:]) > 0.99


def test_they_work_in_pipelines():
    model = (HawkesFeatures(**FIXED) + compose.Select("a")) | preprocessing.StandardScaler()
    model |= linear_model.LogisticRegression()
    times = stream(1500)
    for t, following in pairwise(times):
        model.predict_proba_one({"t": t, "a": 1.0})
        model.learn_one({"t": t, "a": 1.0}, following - t < 0.2)
    assert model["LogisticRegression"].weights["excitation_share"] > 0


def test_a_filter_that_hides_anomalies_from_the_detector_recovers():
    times, burst = with_burst(200)
    flags, guard = [], anomaly.ThresholdFilter(HawkesAnomaly(**FIXED), 0.99)
    for t in times:
        flags.append(guard.classify(guard.score_one({"t": t})))
        guard.learn_one({"t": t})
    assert np.mean(flags[burst]) > 0.3
    assert np.mean(flags[: burst.start]) < 0.02 and np.mean(flags[burst.stop :]) < 0.02


def test_the_longest_idle_key_is_forgotten_beyond_the_limit():
    features = HawkesFeatures(by="key", max_keys=2, **FIXED)
    run(features, [{"t": float(t), "key": key} for t, key in enumerate("abab" + "ac" * 2)])
    for estimator in (features, pickle.loads(pickle.dumps(features))):
        assert [estimator.transform_one({"t": 9.0, "key": key})["intensity"] > 0 for key in "abc"] == [
            True,
            False,
            True,
        ]
        estimator.learn_one({"t": 9.0, "key": "d"})
        assert estimator.transform_one({"t": 10.0, "key": "a"})["intensity"] == 0


def bursty_keys():
    bursty = truth.Process(0.01, truth.exponential(0.9, 50))
    events = sorted((t * 10**key, key) for key in range(3) for t in bursty.simulate(10_000, key).tolist())
    return [({"Time": t, "key": key}, 100.0 + 5 * key) for t, key in events]


@pytest.mark.parametrize(("dataset", "by"), [(datasets.WaterFlow, None), (bursty_keys, "key")])
def test_robust_features_keep_a_linear_model_stable(dataset, by):
    def error(features):
        model = features | preprocessing.StandardScaler() | linear_model.LinearRegression()
        return evaluate.progressive_val_score(dataset(), model, metrics.MAE()).get()

    assert error(HawkesFeatures("Time", by, robust=True)) < 1.5 * error(compose.Select())


def test_robust_features_are_the_same_after_learning_and_after_a_pickle():
    features = HawkesFeatures(robust=True, **FIXED)
    for t in stream(300):
        before = features.transform_one({"t": t})
        features.learn_one({"t": t})
        assert features.transform_one({"t": t}) == before
    later = pickle.loads(pickle.dumps(features)).transform_one({"t": 400.0})
    assert later == features.transform_one({"t": 400.0})
    assert (later["log_intensity"], later["gap_quantile"]) == (pytest.approx(0, abs=0.3), 1)


def test_drift_takes_x_as_river_does_and_tells_error_flags_from_times():
    detector = HawkesDrift(**FIXED)
    detector.update(x=0)
    detector.update(t=1)
    for flag in (0, 0.0, True, np.False_):
        with pytest.raises(sh.InputError, match="expects the time of each event"):
            detector.update(flag)


def test_drift_is_detected_once_and_after_a_warning():
    times = [*stream(2000), *(2000 + truth.Process(4.0, HALF.kernel).simulate(300, 1))]
    detector, drifts, warnings = HawkesDrift(**FIXED), [], []
    for index, t in enumerate(times, -len(stream(2000))):
        detector.update(t)
        drifts += [index] * detector.drift_detected
        warnings += [index] * detector.warning_detected
        if index == 20:
            detector = pickle.loads(pickle.dumps(detector))
    assert len(drifts) == 1
    assert 0 < warnings[0] < warnings[-1] < drifts[0] < 600


@pytest.mark.parametrize(
    ("x", "words"),
    [
        ({"time": 9e3, "key": 0}, "no field 't'"),
        ({"t": 9e3}, "no field 'key'"),
        ({"t": 9e3, "key": []}, "hashable"),
        ({"t": float("nan"), "key": 0}, "finite"),
        ({"t": float("inf"), "key": 0}, "finite"),
        ({"t": "noon", "key": "new"}, "finite"),
        ({"t": datetime(2024, 1, 1), "key": 0}, "numbers"),
    ],
)
@pytest.mark.parametrize("kind", [HawkesFeatures, HawkesAnomaly])
def test_a_bad_event_is_refused_and_changes_nothing(kind, x, words):
    estimator = kind(by="key", **FIXED)
    run(estimator, [{"t": t, "key": 0} for t in stream(100)])
    stored = pickle.dumps(estimator)
    for call in (estimator.learn_one, lambda x: output(estimator, x)):
        with pytest.raises(sh.InputError, match=words):
            call(x)
    assert pickle.dumps(estimator) == stored


def test_a_late_event_is_refused_dropped_or_put_in_its_place():
    times = list(stream(300))
    jumbled = [*times[:400], times[398] + 1e-9, *times[400:]]
    with pytest.raises(sh.LateEventError):
        run(HawkesFeatures(**FIXED), jumbled)
    assert run(HawkesFeatures(on_late="drop", **FIXED), jumbled)[401:] == run(HawkesFeatures(**FIXED), times)[400:]
    placed = run(HawkesFeatures(lateness=20, **FIXED), jumbled)[-1]
    assert placed == pytest.approx(run(HawkesFeatures(lateness=20, **FIXED), sorted(jumbled))[-1], rel=0.05)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"half_lfe": 3}, "half_life"),
        ({"channel": "side"}, "both"),
        ({"channels": [1, 2]}, "both"),
        ({"max_keys": 0}, "above zero"),
        ({"solve_every": 5}, "refitted"),
    ],
)
def test_bad_options_are_refused_at_once(options, words):
    with pytest.raises(sh.InputError, match=words):
        HawkesFeatures(**options)
