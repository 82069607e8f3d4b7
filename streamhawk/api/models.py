"""Fitted models. They are immutable, non-negative and stable."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from streamhawk.analysis import intervals, scoring
from streamhawk.api import model_format
from streamhawk.api.channels import encode
from streamhawk.api.marks import as_marks
from streamhawk.api.memory import usable_memory
from streamhawk.api.model_format import Facts
from streamhawk.core.arrays import Floats, Indices, frozen
from streamhawk.core.model import simulation
from streamhawk.core.model.parameters import Parameters
from streamhawk.core.model.predictor import Predictor
from streamhawk.core.options import as_length, is_list
from streamhawk.core.time.entries import Entries
from streamhawk.core.time.timeline import Timeline, as_array
from streamhawk.errors import CheckpointError, InputError

# The most events that ``simulate`` will return at once, and the bytes that it needs for each on the way.
_MAX_SIMULATED, _SIMULATED_BYTES = 1e9, 32


@dataclass(frozen=True, eq=False)
class Component:
    """One non-negative part of a kernel: ``φ(t) = Σ_j weights[j] · (−1)^j √(2β) L_j(2βt) e^{−βt}``.

    ``certificate`` is the pair ``(Q₁, Q₂)`` of positive semidefinite matrices that writes it as a sum of squares.
    Their traces add up to its mass. In a network, ``source`` and ``target`` name its link.
    """

    beta: float
    weights: Floats
    certificate: tuple[Floats, Floats] = field(repr=False)
    target: Any = None
    source: Any = None


class _Given(NamedTuple):
    """Events that a model is asked about."""

    events: Entries  # sorted
    order: Indices  # where each of them was in the input
    timeline: Timeline
    predictor: Predictor  # with no history yet


@dataclass(frozen=True, eq=False, repr=False)
class _Model:
    """What a single stream's model and a network's share. ``_own`` drops the channel axes of the former."""

    _parameters: Parameters
    _facts: Facts

    def _own(self, values: Floats, axes: int) -> Any:
        if self._facts.channels:
            return frozen(values)
        values = values[(0,) * axes]
        return values if values.ndim else float(values)

    @property
    def baseline(self) -> Any:
        """The rate of events that nothing triggered. If it moves, this is its mean over the observed time."""
        return self._own(self._parameters.baselines, 1)

    def baseline_at(self, times: Any) -> Any:
        """The baseline at a time, or at each of several. A network has a row for each channel.

        A cycle goes on for ever. After the fitted events the level holds, and before them it is its mean.
        """
        array, shape = _as_times(times, "times")
        timeline = Timeline.starting_at(array[0] if len(array) else 0)
        values = self._parameters.baselines_at(timeline.start + timeline.offsets(array))
        return self._own(values.reshape(len(values), *shape), 1)

    @property
    def period(self) -> float | None:
        """The length of the baseline's longest cycle, or None if it has none."""
        return max((own.cycle.period for own in self._parameters.courses.values() if own.cycle.period), default=None)

    def productivity(self, marks: Any) -> Any:
        """How many times as many children an event with each mark has as an average one.

        It is 1 where marks do not matter, and for a missing mark. A network has a row for each channel.
        """
        given = np.asarray(marks, object if isinstance(marks, list | tuple) else None)
        flat, values = as_marks(given.ravel()), np.ones((len(self._rates), *given.shape))
        assert flat is not None
        for channel, own in self._parameters.productivities.items():
            values[channel] = np.where(np.isnan(flat), 1.0, own.at(flat)).reshape(given.shape)
        return self._own(values, 1)

    def recovery(self, ages: Any) -> Any:
        """The share of its intensity that a channel has regained at each time after its last event.

        It is 1 where there is no recovery. A network has a row for each channel.
        """
        lags = np.maximum(_as_lags(ages), 0.0)
        values = np.ones((len(self._rates), *lags.shape))
        for channel, own in self._parameters.recoveries.items():
            values[channel] = own.at(lags)
        return self._own(values, 1)

    @property
    def branching_ratio(self) -> float:
        """The mean number of children of an average event, or for a network its spectral radius. It is below 1."""
        return self._parameters.radius

    @property
    def n_events(self) -> int:
        """The number of events that the model was fitted to."""
        return self._facts.n_events

    @property
    def duration(self) -> float:
        """The time that was observed."""
        return self._facts.duration

    @property
    def rate(self) -> Any:
        """The mean rate that was observed, or the stationary rate of a model that was not fitted."""
        return self._own(self._rates, 1)

    @property
    def _rates(self) -> Floats:
        return simulation.mean_rates(self._parameters) if self._facts.rates is None else self._facts.rates

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt the model, as sentences."""
        return list(self._facts.warnings)

    @cached_property
    def timescale(self) -> float | None:
        """The median lag from an event to its children. None if there are no children."""
        return float(self._parameters.lag_at([0.5])[0]) if self._parameters.adjacency.any() else None

    @cached_property
    def components(self) -> tuple[Component, ...]:
        """The parts that add up to the kernel."""
        labels = self._facts.channels or (None,)
        return tuple(
            Component(
                part.beta,
                frozen(model_format.weights_of(part)),
                (frozen(part.certificate[0]), frozen(part.certificate[1])),
                labels[part.target],
                labels[part.source],
            )
            for part in self._parameters.components
        )

    def kernel(self, lags: Any) -> Any:
        """The rate that one event adds after each lag. For a network, ``[i, j]`` is the effect of ``j`` on ``i``."""
        return self._own(self._parameters.kernel(_as_lags(lags)), 2)

    def kernel_band(self, lags: Any, level: float = 0.95) -> tuple[Any, Any]:
        """The lower and upper ends of a pointwise confidence band for the kernel."""
        low, high = intervals.kernels(self._parameters, _as_lags(lags), level)
        return self._own(low, 2), self._own(high, 2)

    def baseline_interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The lower and upper ends of a confidence interval for the baseline."""
        low, high = intervals.baselines(self._parameters, level)
        return self._own(low, 1), self._own(high, 1)

    def branching_interval(self, level: float = 0.95) -> tuple[float, float]:
        """The lower and upper ends of a confidence interval for the branching ratio."""
        low, high = intervals.radius(self._parameters, level, self.n_events)
        return float(low), float(high)

    def plot(self, ax: Any = None) -> Any:
        """Draw the kernel and its band with matplotlib (the ``plot`` extra)."""
        from streamhawk.views.plots import plot_model

        return plot_model(self, ax)

    def to_dict(self) -> dict[str, Any]:
        """Return the whole model as JSON values."""
        return self._values(whole=True)

    def _values(self, whole: bool) -> dict[str, Any]:
        return model_format.to_values(self._parameters, self._facts, self._rates, whole)

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> Self:
        """Read what ``to_dict`` or ``streamhawk fit --json`` wrote, and check that it is non-negative and stable."""
        model = load_model(values)
        if not isinstance(model, cls):
            raise CheckpointError(f"this is a {type(model).__name__}: use {type(model).__name__}.from_dict")
        return model

    def __reduce__(self) -> tuple[Any, ...]:
        return load_model, (self.to_dict(),)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Model) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash((self.branching_ratio, self.n_events))

    def _lag_range(self) -> tuple[float, float]:
        """The shortest and the longest lag worth plotting."""
        if not self._parameters.adjacency.any():
            gap = 1 / max(float(self._rates.sum()), 1e-100)
            return gap / 10, gap * 10
        low, high = self._parameters.lag_at([0.01, 0.99])
        return float(low), float(high)

    def _simulate_chunks(self, duration: Any, seed: Any = None) -> Iterator[simulation.Drawn]:
        try:
            random = np.random.default_rng(seed)
        except (TypeError, ValueError):
            raise InputError(f"seed must be a whole number from 0, or a numpy Generator, not {seed!r}") from None
        return simulation.simulate(self._parameters, as_length(duration, "duration"), random)

    def _simulate(self, duration: Any, seed: Any, *fields: str) -> list[np.ndarray]:
        """Return these fields of the events, and hold no others in memory."""
        parameters, length = self._parameters, as_length(duration, "duration")
        routine = parameters.baselines * length
        for channel, course in parameters.courses.items():
            routine[channel] = course.integrals(np.array([0.0, length]))[0]
        expected, room = simulation.mean_rates(parameters, routine).sum(), usable_memory() / _SIMULATED_BYTES
        if expected > min(_MAX_SIMULATED, room):
            bound = f"memory holds {room:.1e}" if room < _MAX_SIMULATED else f"the limit is {_MAX_SIMULATED:.0e}"
            raise InputError(f"duration {duration!r} would give {expected:.1e} events, and {bound}")
        chunks = ([getattr(chunk, name) for name in fields] for chunk in self._simulate_chunks(duration, seed))
        return [np.concatenate(column) for column in zip(*chunks, strict=True)]

    def _events(self, times: Any, channels: Any, marks: Any, fallback: Any = 0) -> _Given:
        array = as_array(times)
        timeline = Timeline.starting_at(array[0] if len(array) else fallback, "times[0]")
        events = Entries(
            timeline.offsets(array), encode(channels, self._facts.channels, len(array)), as_marks(marks, len(array))
        )
        order = np.argsort(events.times, kind="stable")
        return _Given(events[order], order, timeline, Predictor.of(self._parameters, timeline.start))

    def _residuals(self, times: Any, channels: Any, marks: Any) -> Floats:
        given = self._events(times, channels, marks)
        return scoring.residuals(given.predictor, given.events)

    def _intensity(self, at: Any, times: Any, channels: Any, marks: Any) -> Any:
        array, shape = _as_times(at, "at")
        given = self._events(times, channels, marks, array[0] if len(array) else 0)
        values = scoring.intensities(given.predictor, given.events, given.timeline.offsets(array, "at"))
        return self._own(values.reshape(len(values), *shape), 1)

    def _triggered(self, times: Any, channels: Any, marks: Any) -> Floats:
        given = self._events(times, channels, marks)
        return scoring.triggered(given.predictor, given.events)[np.argsort(given.order)]

    def _log_likelihood(self, times: Any, channels: Any, marks: Any, start: Any, end: Any) -> float:
        events, _, timeline, predictor = self._events(times, channels, marks, 0 if start is None else start)
        offsets = events.times
        if not len(offsets) and (start is None or end is None):
            raise InputError("with no times, log_likelihood needs both start and end")
        begin = float(offsets[0]) if start is None else timeline.offset(start, "start")
        stop = float(offsets[-1]) if end is None else timeline.offset(end, "end")
        if stop < begin:
            raise InputError(f"the end ({timeline.time_at(stop)}) is before the start ({timeline.time_at(begin)})")
        first, last = np.searchsorted(offsets, [-np.inf if start is None else begin, stop], "right").tolist()
        return scoring.log_likelihood(predictor, events[:last], first, begin, stop)


@dataclass(frozen=True, eq=False, repr=False)
class HawkesModel(_Model):
    """The intensity ``λ(t) = baseline_at(t) + Σ_{t_r<t} kernel(t − t_r)`` of one stream.

    Each term of the sum is multiplied by the ``productivity`` of its event's mark, and the whole by the ``recovery``
    since the last event. Both are 1 unless the data call for them.

    >>> model = HawkesModel.exponential(1.0, masses=[0.5], rates=[4.0])
    >>> model
    HawkesModel(baseline=1, branching_ratio=0.500, timescale=0.173, n_events=0)
    >>> model.kernel([0.0, 0.25]).round(3)
    array([2.   , 0.736])
    """

    @classmethod
    def exponential(cls, baseline: float, masses: Sequence[float], rates: Sequence[float]) -> "HawkesModel":
        """Build the model whose kernel is ``Σ masses[k] · rates[k] · exp(−rates[k] t)``."""
        shapes = [np.array(values, object).shape for values in (masses, rates)]
        if len(shapes[0]) != 1 or shapes[0] != shapes[1]:
            raise InputError(f"masses and rates must be lists of one length, not {masses!r} and {rates!r}")
        pairs = [
            (as_length(m, "a mass", zero=True), as_length(r, "a rate")) for m, r in zip(masses, rates, strict=True)
        ]
        components = [
            {"beta": rate, "weights": [mass * np.sqrt(rate / 2)], "certificate": [[[mass]], []]} for mass, rate in pairs
        ]
        exact = {"baseline_variance": [0.0], "covariances": [np.zeros((len(pairs),) * 2)] if pairs else []}
        return cls.from_dict({"baseline": baseline, "components": components, "uncertainty": exact})

    def log_likelihood(self, times: Any, start: Any = None, end: Any = None, marks: Any = None) -> float:
        """The exact log-likelihood of the events in ``(start, end]``, with earlier ones as history.

        By default every event counts, and the window runs from the first to the last. An event with no
        mark counts as average, here and in the methods below.
        """
        return self._log_likelihood(times, None, marks, start, end)

    def residuals(self, times: Any, marks: Any = None) -> Floats:
        """The integral of the intensity over each gap. If the model is true, these are unit exponentials."""
        return self._residuals(times, None, marks)

    def intensity(self, at: Any, times: Any, marks: Any = None) -> Any:
        """The intensity at a time ``at``, or at each of several, given the events in ``times`` that came before it."""
        return self._intensity(at, times, None, marks)

    def triggered(self, times: Any, marks: Any = None) -> Floats:
        """For each event, the probability that an earlier one triggered it."""
        return self._triggered(times, None, marks)

    def simulate(self, duration: Any, seed: Any = None, *, marks: bool = False) -> Any:
        """Draw the sorted times of a stream from 0 to ``duration``, with no events before it.

        The baseline is ``baseline_at`` of those times. For a model of dates, 0 is the start of 1970. With
        ``marks=True``, return the times and their marks, which are like those seen, or NaN if marks do not matter.
        """
        drawn = self._simulate(duration, seed, "times", *["marks"] * marks)
        return tuple(drawn) if marks else drawn[0]

    def __repr__(self) -> str:
        period = f"period={self.period:g}, " if self.period else ""
        timescale = "None" if self.timescale is None else f"{self.timescale:.3g}"
        warnings = f", warnings={self.warnings}" if self.warnings else ""
        return (
            f"HawkesModel(baseline={self.baseline:.4g}, branching_ratio={self.branching_ratio:.3f}, "
            f"timescale={timescale}, {period}n_events={self.n_events}{warnings})"
        )


@dataclass(frozen=True, eq=False, repr=False)
class NetworkModel(_Model):
    """The intensities ``λ_i(t) = baseline_at(t)[i] + Σ_j Σ_{t_r<t in j} kernel(t − t_r)[i, j]`` of channels."""

    @property
    def channels(self) -> list[Any]:
        """The labels, in the order of every array's rows and columns."""
        return list(self._facts.channels or ())

    @property
    def adjacency(self) -> Floats:
        """``[i, j]`` is the mean number of children in ``i`` of one event in ``j``. An absent link is exactly 0."""
        return frozen(self._parameters.adjacency)

    def adjacency_interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """The lower and upper ends of a confidence interval for each link that is present."""
        return intervals.adjacency(self._parameters, level)

    def log_likelihood(self, times: Any, channels: Any, start: Any = None, end: Any = None, marks: Any = None) -> float:
        """As ``HawkesModel.log_likelihood``, with one channel label per event."""
        return self._log_likelihood(times, channels, marks, start, end)

    def residuals(self, times: Any, channels: Any, marks: Any = None) -> Floats:
        """For each event but the first of its channel, the integral of that channel's intensity since its last."""
        return self._residuals(times, channels, marks)

    def intensity(self, at: Any, times: Any, channels: Any, marks: Any = None) -> Any:
        """As ``HawkesModel.intensity``, with a row for each channel."""
        return self._intensity(at, times, channels, marks)

    def triggered(self, times: Any, channels: Any, marks: Any = None) -> Floats:
        """For each event, the probability that an earlier one, of any channel, triggered it."""
        return self._triggered(times, channels, marks)

    def simulate(self, duration: Any, seed: Any = None, *, marks: bool = False) -> tuple[np.ndarray, ...]:
        """Draw the sorted times of a network from 0 to ``duration``, the label of each, and perhaps their marks."""
        times, codes, *rest = self._simulate(duration, seed, "times", "channels", *["marks"] * marks)
        mixed = len(set(map(type, self.channels))) > 1
        return times, np.array(self.channels, object if mixed else None)[codes], *rest

    def __repr__(self) -> str:
        warnings = f", warnings={self.warnings}" if self.warnings else ""
        return (
            f"NetworkModel(channels={self.channels}, links={np.count_nonzero(self.adjacency)}, "
            f"branching_ratio={self.branching_ratio:.3f}, n_events={self.n_events}{warnings})"
        )


def make_model(parameters: Parameters, facts: Facts) -> HawkesModel | NetworkModel:
    return (NetworkModel if facts.channels else HawkesModel)(parameters, facts)


def load_model(values: Any) -> HawkesModel | NetworkModel:
    """Read either kind of model. Pickles name this function, so it stays where it is."""
    return make_model(*model_format.from_values(values))


def _as_times(times: Any, name: str) -> tuple[np.ndarray, tuple[int, ...]]:
    """Return one time, a sequence or an array of them as a flat array, with the shape that they had."""
    if isinstance(times, np.ndarray):
        return as_array(times.ravel(), name), times.shape
    array = as_array(times if is_list(times) else [times], name)
    return array, array.shape * is_list(times)


def _as_lags(lags: Any) -> Floats:
    try:
        array = np.asarray(lags)
    except ValueError:
        raise InputError(f"lags must form an array, and {lags!r:.60} has rows of different lengths") from None
    if array.dtype.kind in "mO":
        array = np.reshape([as_length(lag, "a lag", zero=True) for lag in array.ravel()], array.shape)
    if array.dtype.kind not in "fiu" or np.isnan(array).any():
        raise InputError(f"lags must be numbers or time differences, not {lags!r:.60}")
    return np.minimum(array.astype(np.float64), 1e150)
