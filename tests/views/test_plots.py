"""``model.plot()``."""

import io
import sys
from itertools import pairwise
from xml.etree import ElementTree

import matplotlib as mpl
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from matplotlib.figure import Figure

import streamhawk as sh
from streamhawk.views.curves import model_curves
from tests.views import support
from tests.views.support import HOSTILE


@pytest.fixture(autouse=True)
def _no_window():
    mpl.use("agg")
    yield
    pyplot.close("all")


def words(figure):
    """All the text of a figure, as it is drawn."""
    with mpl.rc_context({"svg.fonttype": "none"}):
        figure.savefig(file := io.BytesIO(), format="svg")
    return [node.text for node in ElementTree.fromstring(file.getvalue()).iterfind(".//{*}text")]


def chain(names):
    links = [{"source": source, "target": target, "beta": 2.0, "weights": [0.5]} for source, target in pairwise(names)]
    return sh.NetworkModel.from_dict({"channels": names, "baseline": [1.0] * len(names), "components": links})


def test_a_fitted_kernel_is_drawn_inside_its_band():
    model = sh.fit(support.stream(), beta=4, order=2)
    ax = model.plot()
    lags, values = ax.lines[0].get_data()
    assert ax.get_xscale() == ax.get_yscale() == "linear"
    assert values == pytest.approx(model.kernel(lags))
    (band,) = ax.collections
    at_zero = [y for x, y in band.get_paths()[0].vertices if x == 0]
    assert (min(at_zero), max(at_zero)) == pytest.approx(model.kernel_band(0.0))
    assert min(at_zero) < values[0] < max(at_zero)


def test_a_kernel_that_spans_decades_gets_log_axes():
    ax = Figure().subplots()
    assert sh.HawkesModel.exponential(1, [0.3, 0.3], [1000, 0.1]).plot(ax) is ax
    lags, values = ax.lines[0].get_data()
    assert ax.get_xscale() == ax.get_yscale() == "log"
    assert values == pytest.approx(300 * np.exp(-1000 * lags) + 0.03 * np.exp(-0.1 * lags))


def test_a_poisson_model_is_a_flat_line():
    assert not sh.HawkesModel.exponential(1, [], []).plot().lines[0].get_ydata().any()


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.floats(0.01, 0.3), st.floats(-6, 9)), min_size=1, max_size=3))
def test_the_lags_cover_the_mass_of_any_kernel(parts):
    masses, rates = np.array([(mass, 10**power) for mass, power in parts]).T
    lags = model_curves(sh.HawkesModel.exponential(1, masses, rates))["kernel"]["lags"]
    first, last = (masses @ -np.expm1(-rates * lag) / masses.sum() for lag in lags[[1, -1]])
    assert first < 0.011 and 0.985 < last < 0.995 and len(lags) < 300


def test_a_network_is_a_grid_with_targets_in_rows():
    axes = chain(["a", "b", "c"]).plot()
    drawn = [[bool(ax.lines[0].get_ydata().any()) for ax in row] for row in axes]
    assert np.argwhere(drawn).tolist() == [[1, 0], [2, 1]]
    assert (axes[0, 1].get_title(), axes[2, 0].get_ylabel()) == ("from b", "to c")


def test_a_large_network_is_its_adjacency():
    model = chain(list(range(12)))
    assert model.plot().images[0].get_array().filled(0) == pytest.approx(model.adjacency)


def test_hostile_labels_are_drawn_as_text():
    names = [*HOSTILE[2:5], "<script>"]
    assert {f"from {name}" for name in names} <= set(words(chain(names).plot()[0, 0].figure))
    assert set(names) <= set(words(chain(names).plot(Figure().subplots()).figure))


@pytest.mark.parametrize("ax", ["left", 3, Figure(), Figure().subplots(2)])
def test_what_is_not_an_axes_is_refused(ax):
    with pytest.raises(sh.StreamhawkError, match="ax must be a matplotlib Axes, or a 2x2 array"):
        chain(["a", "b"]).plot(ax)


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    with pytest.raises(sh.StreamhawkError, match=r"\[plot\]"):
        chain(["a", "b"]).plot()
