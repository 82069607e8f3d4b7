"""What a fit means, in plain sentences."""

import numpy as np

from streamhawk.api.models import NetworkModel
from streamhawk.views.results import Fitted, Results
from streamhawk.views.text import counted, label, number, period_for, ratio, span

_CHANGED = (
    "The stream changed on the way, and this model averages over all of it. A step in the rate reads as triggering: "
    "--half-life favours the latest events."
)
_MOST_NAMED = 5


def about_stream(stream: Fitted, in_seconds: bool) -> list[str]:
    model = stream.model
    if model is None:
        return [f"There is no model: {stream.problem}."]
    rate, baseline = float(np.sum(model.rate)), float(np.sum(model.baseline))
    size, period = period_for(rate, in_seconds)
    if model.timescale is None:
        steady = f"a steady {number(baseline * size)} events per {period}"
        return [f"No event was found to trigger others: the model is {steady}."]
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
        f"About {share:.{int(share > 0.99)}%} of all events are triggered by earlier ones. The rest come on their "
        f"own, at {number(baseline * size)} per {period}.",
        f"Half of the triggered events follow their cause within {half}, and 95% within {most}"
        + ("." if in_seconds else ", in the file's unit of time."),
    ]


def doubts(stream: Fitted) -> list[str]:
    """The model's warnings, and what only the monitor could see."""
    return [*stream.model.warnings, *[_CHANGED] * bool(stream.alarm_counts["change"])] if stream.model else []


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
