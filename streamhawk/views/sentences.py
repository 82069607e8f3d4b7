"""What a fit means, in plain sentences."""

import numpy as np

from streamhawk.api.models import HawkesModel, NetworkModel
from streamhawk.core.design.moving.cycle import DAY, WEEK
from streamhawk.views.baselines import cycle_curve
from streamhawk.views.factors import mark_at, routine_rate, timers
from streamhawk.views.results import Fitted, Results
from streamhawk.views.text import counted, label, number, period_for, ratio, span

_CHANGED = (
    "The stream changed on the way, and this model averages over all of it: --half-life favours the latest events."
)
_MOST_NAMED = 5
# A level that stays within this share of its mean is not worth a word beside a cycle.
_STEADY = 0.05
# The quantiles of the marks whose productivities are told.
_COMPARED = [0.05, 0.99]


def about_stream(stream: Fitted, results: Results) -> list[str]:
    model, in_seconds = stream.model, results.in_seconds
    if model is None:
        return [f"There is no model: {stream.problem}."]
    if isinstance(model, HawkesModel) and timers(model):
        return [*_about_recovery(model, in_seconds), *(_about_triggering(model, in_seconds) if model.timescale else [])]
    marks = _about_marks(model) if results.description.mark and model.timescale else []
    return [*_about_triggering(model, in_seconds), *marks, *_about_recovery(model, in_seconds)]


def _about_triggering(model: HawkesModel | NetworkModel, in_seconds: bool) -> list[str]:
    rate, baseline = float(np.sum(model.rate)), routine_rate(model)
    size, period = period_for(rate, in_seconds)
    routine = f"{number(baseline * size)} events per {period}"
    if model.timescale is None:
        if moves := about_baseline(model, in_seconds):
            return [f"No event was found to trigger others: all are routine, at {routine} on average.", moves]
        return [f"No event was found to trigger others: the model is a steady {routine}."]
    low, high = map(ratio, model.branching_interval())
    interval = f"(95% interval: {low} to {high})"
    if isinstance(model, NetworkModel):
        sentences = [
            f"In a cascade, each generation is {ratio(model.branching_ratio)} times the one before {interval}."
        ]
        sentences += _about_links(model)
    else:
        sentences = [f"On average, each event directly triggers {ratio(model.branching_ratio)} more {interval}."]
    share = min(max(1 - baseline / rate, 0), 0.999)
    half, most = (span(lag, in_seconds) for lag in (model.timescale, float(model._parameters.lag_at([0.95])[0])))
    return [
        *sentences,
        f"About {share:.{int(share > 0.99)}%} of all events are triggered by earlier ones. The rest are routine: they "
        f"come on their own, at {routine}.",
        *filter(None, [about_baseline(model, in_seconds)]),
        f"Half of the triggered events follow their cause within {half}, and 95% within {most}"
        + ("." if in_seconds else ", in the file's unit of time."),
    ]


def _about_marks(model: HawkesModel | NetworkModel) -> list[str]:
    """Compare a low mark with a high one, in the channel where marks matter most."""
    productivities = model._parameters.productivities
    if not productivities:
        return ["The marks were not found to change how many events one triggers."]
    channel = max(productivities, key=lambda i: productivities[i].shares @ productivities[i].values ** 2)
    own = productivities[channel]
    marks = mark_at(own, _COMPARED)
    low, high = own.at(marks).tolist()
    where = ""
    if isinstance(model, NetworkModel):
        where = f" in {counted(len(productivities), 'channel')}, most of all in {label(model.channels[channel])}"
    return [
        f"Marks matter{where}: an event with the mark {marks[1]:.4g} triggers {number(high)} times as many as an "
        f"average one, and one with {marks[0]:.4g} triggers {number(low)} times as many."
    ]


def _about_recovery(model: HawkesModel | NetworkModel, in_seconds: bool) -> list[str]:
    beats, recoveries = timers(model), model._parameters.recoveries
    lost = sorted(own.dead_time for channel, own in recoveries.items() if channel not in beats)
    names = [f"Channel {label(name)}" for name in model.channels] if isinstance(model, NetworkModel) else ["This"]
    sentences = [
        f"{names[channel]} is a timer: an event comes every {span(period, in_seconds)}, with a jitter of "
        f"{span(jitter, in_seconds)} ({jitter / period:.1%})."
        for channel, (period, jitter) in list(beats.items())[:_MOST_NAMED]
    ]
    if len(beats) > _MOST_NAMED:
        sentences.append(f"In all, {len(beats)} channels are timers.")
    if lost:
        where = f" in {counted(len(lost), 'channel')}" * isinstance(model, NetworkModel)
        lengths = " to ".join(dict.fromkeys(span(length, in_seconds) for length in (lost[0], lost[-1])))
        sentences.append(f"After each event{where}, the rate drops and recovers, like a dead time of {lengths}.")
    return sentences


def about_baseline(model: HawkesModel | NetworkModel, in_seconds: bool) -> str:
    """Say how the baseline moves, or nothing if it is constant."""
    courses, parts = model._parameters.courses.values(), []
    if (cycle := cycle_curve(model)) is not None:
        length = {DAY: "daily cycle", WEEK: "weekly cycle"}.get(cycle["period"]) if in_seconds else None
        low, high = np.quantile(cycle["values"] / cycle["values"].mean(), [0, 1])
        parts.append(f"follows a {length or 'cycle of ' + span(cycle['period'], in_seconds)}, {_range(low, high)}")
    if courses:
        course = max(courses, key=lambda own: own.variance)
        if course.variance > _STEADY**2 or not parts:
            shares = course.levels / course.mean_level
            parts.append(f"has a level that moves {_range(shares.min(), shares.max())}")
    return f"The routine rate {', and '.join(parts)}." if parts else ""


def _range(low: float, high: float) -> str:
    return f"between {low:.2f} and {high:.2f} times its mean"


def doubts(stream: Fitted) -> list[str]:
    """The model's warnings, and what only the monitor could see."""
    if (model := stream.model) is None:
        return []
    return [*model.warnings, *[_CHANGED] * bool(stream.alarm_counts["change"] and not model._parameters.courses)]


def about_alarms(streams: list[Fitted]) -> list[str]:
    """Name the streams with the most alarms, if any has one."""
    alarmed = sorted((stream for stream in streams if stream.alarms), key=lambda stream: -stream.alarm_counts.total())
    names = [f"{label(stream.key)} ({', '.join(stream.alarm_counts)})" for stream in alarmed[:_MOST_NAMED]]
    rest = f" and {len(alarmed) - len(names):,} more" * (len(alarmed) > len(names))
    return [f"{counted(len(alarmed), 'stream')} raised alarms: {', '.join(names)}{rest}."] if alarmed else []


def _about_links(model: NetworkModel) -> list[str]:
    adjacency = model.adjacency
    between = adjacency - np.diag(adjacency.diagonal())
    found = f"The data support {np.count_nonzero(adjacency)} of the {counted(adjacency.size, 'possible link')}"
    if not between.any():
        return [f"{found}, and no channel excites another."]
    target, source = (label(model.channels[i]) for i in divmod(int(between.argmax()), len(between)))
    return [
        f"{found}. The strongest between two channels: each event in {source} triggers {ratio(between.max())} "
        f"in {target}."
    ]


def about_keys(results: Results) -> list[str]:
    """Compare the streams of a file that has several."""
    streams = results.streams
    ratios = sorted((stream.model.branching_ratio, label(stream.key)) for stream in streams if stream.model)
    busiest = max(streams, key=lambda stream: stream.n_events)
    sentences = [
        f"The branching ratio, the number of events that one event triggers, runs from {ratio(ratios[0][0])} "
        f"({ratios[0][1]}) to {ratio(ratios[-1][0])} ({ratios[-1][1]}), with a median of "
        f"{ratio(float(np.median([value for value, _ in ratios])))}.",
        f"The busiest stream is {label(busiest.key)}, with {busiest.n_events / results.n_events:.0%} of the events.",
    ]
    if tested := [stream.fit.p_value for stream in streams if stream.is_tested]:
        passed = sum(p_value >= 0.05 for p_value in tested)
        sentences.append(f"The model passes the fit test in {passed:,} of the {counted(len(tested), 'stream')} tested.")
    if missing := len(streams) - len(ratios):
        sentences.append(f"There is no model for {counted(missing, 'stream')}.")
    return sentences + about_alarms(streams)
