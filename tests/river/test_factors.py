"""Marks and recovery in river's estimators."""

import copy

import pytest

from tests import marked

pytest.importorskip("river")

from streamhawk.river import HawkesFeatures


def test_a_large_mark_raises_the_intensity_as_its_productivity_says():
    features = HawkesFeatures(mark="mag")
    for t, mark in marked.catalogue().T.tolist():
        features.learn_one({"t": t, "mag": mark})

    def added(mark):
        trial = copy.deepcopy(features)
        trial.learn_one({"t": t + 4, "mag": mark})
        read = trial.transform_one({"t": t + 4.1, "mag": None})
        return read["intensity"] * read["excitation_share"]

    assert [added(mark) / added(None) for mark in (2.1, 3)] == pytest.approx(marked.productivity([2.1, 3]), rel=0.15)


@pytest.mark.parametrize(("recovery", "early"), [("auto", 0), (False, 71)])
def test_the_intensity_is_nil_in_a_dead_time(recovery, early):
    features = HawkesFeatures(recovery=recovery)
    for t in marked.spikes().tolist():
        features.learn_one({"t": t})
    assert features.transform_one({"t": t + 0.002})["intensity"] == pytest.approx(early, rel=0.3, abs=2)
