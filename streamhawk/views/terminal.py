"""Models and streams on a terminal.

Every cell is a ``Text``, which rich never reads as markup, so a key such as ``[bold]`` shows as it is.
"""

import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from streamhawk.api.models import NetworkModel
from streamhawk.views.listing import Listing
from streamhawk.views.results import Fitted, Results
from streamhawk.views.sentences import about_keys, about_stream, doubts
from streamhawk.views.text import (
    MISSING,
    counted,
    label,
    labels,
    natural_order,
    number,
    one_line,
    period_for,
    ratio,
    span,
)

# A larger network is shown as a list of its links, since its matrix would not fit.
_WIDEST_MATRIX = 10
_USUAL_WIDTH = 80
_MOST_WARNINGS = 8
_RECENT_SECONDS = 60


def show(*parts: RenderableType) -> None:
    """Print to standard output. Into a pipe or a file, lines are neither wrapped nor padded."""
    console = Console(highlight=False)
    if not console.is_terminal:
        console = Console(highlight=False, width=2000)
    with console.capture() as capture:
        console.print(Group(*parts))
    text = "".join(f"{line.rstrip()}\n" for line in capture.get().splitlines())
    sys.stdout.write(text.encode(console.encoding, "backslashreplace").decode(console.encoding))


@contextmanager
def progress_bar() -> Iterator[Callable[[str, float | None], object]]:
    """Yield a function that takes a step's name and the share of it that is done. Only a terminal shows them."""
    if not sys.stderr.isatty():
        yield lambda step, share: None
        return
    from rich import progress

    columns = progress.BarColumn(), progress.TaskProgressColumn(), progress.TimeElapsedColumn()
    with progress.Progress(
        "{task.description:<8}", *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        task = bar.add_task("reading", total=None)
        # A task that reaches its total stops its clock for good.
        yield lambda step, share: bar.update(
            task, description=step, total=None if share is None else 1.0001, completed=share or 0
        )


def _pairs(rows: Iterable[tuple[str, Text]]) -> Table:
    table = Table.grid(padding=(0, 2))
    table.add_column(no_wrap=True)
    table.add_column(overflow="fold")
    for name, value in rows:
        table.add_row(Text(name, "yellow" if name == "warning" else "dim"), value)
    return table


def fit_summary(results: Results) -> Group:
    """All that ``fit`` prints."""
    heading = f": {results.extent()}"
    first = results.streams[0]
    if first.key is not None:
        heading += f", in {counted(len(results.streams), 'stream')}"
    parts: list[RenderableType] = [Text.assemble((one_line(results.description.name), "bold"), heading)]
    if first.key is None or any(isinstance(stream.model, NetworkModel) for stream in results.streams):
        for stream in results.streams:
            parts += [Text(), *_stream(stream, results)]
    else:
        parts += [Text(), *map(Text, about_keys(results)), Text(), _keys(results), *_remarks(results.streams)]
    reading = (Text(one_line(line), "dim") for line in (f"Read as {results.reading()}.", *results.notes()))
    return Group(*parts, Text(), *reading)


def _stream(stream: Fitted, results: Results) -> list[RenderableType]:
    model, seconds = stream.model, results.in_seconds
    title = [] if stream.key is None else [Text(f"{label(stream.key)} ({counted(stream.n_events, 'event')})", "bold")]
    if model is None:
        return [*title, _pairs([("warning", Text(one_line(f"No model: {stream.problem}.")))])]
    per = "per s" if seconds else "per unit of time"
    rate = float(np.sum(model.rate))
    size, period = period_for(rate, seconds)
    rows = [("mean rate", Text(f"{number(rate)} {per}" + f"  ({number(rate * size)} per {period})" * (size > 1)))]
    if not isinstance(model, NetworkModel):
        baseline = f"{number(model.baseline)} {per}" + " once recovered" * bool(model._parameters.recoveries)
        rows.append(("baseline", _estimate(baseline, map(number, model.baseline_interval()))))
    rows.append(("branching ratio", _estimate(ratio(model.branching_ratio), map(ratio, model.branching_interval()))))
    if model.timescale is not None:
        low, high = (span(lag, seconds) for lag in model._parameters.lag_at([0.05, 0.95]).tolist())
        rest = f"  (median delay; 90%: {low} to {high})"
        rows.append(("time scale", Text.assemble((span(model.timescale, seconds), "bold"), rest)))
    rows.append(("fit", Text(stream.fit.verdict)))
    if stream.alarms:
        kinds = ", ".join(f"{count:,} {kind}" for kind, count in stream.alarm_counts.most_common())
        rows.append(("alarms", Text(f"{kinds}; the first at {results.moment(stream.alarms[0].time)}")))
    rows += [("warning", Text(one_line(warning))) for warning in doubts(stream)]
    network = _network(model, per) if isinstance(model, NetworkModel) else ()
    return [*title, *map(Text, about_stream(stream, results)), Text(), _pairs(rows), *network]


def _estimate(value: str, ends: Iterable[str]) -> Text:
    return Text.assemble((value, "bold"), f"  (95% interval: {' to '.join(ends)})")


def _network(model: NetworkModel, per: str) -> list[RenderableType]:
    names, adjacency = labels(model.channels), model.adjacency
    order = sorted(range(len(names)), key=lambda i: natural_order(model.channels[i]))
    channels, ends = Listing("channel", [f"rate {per}", "baseline", "95% interval"]), model.baseline_interval()
    for i in order:
        interval = " to ".join(number(end[i]) for end in ends)
        channels.add(names[i], number(model.rate[i]), number(model.baseline[i]), interval)
    parts: list[RenderableType] = [Text(), channels, Text()]
    if len(names) <= _WIDEST_MATRIX:
        rows = columns = [names[i] for i in order]
        if max(map(len, names)) + sum(max(len(name), 5) + 2 for name in names) > _USUAL_WIDTH:
            columns = [f"#{place}" for place in range(1, len(names) + 1)]
            rows = [f"{place} {name}" for place, name in zip(columns, rows, strict=True)]
        matrix = Listing("to \\ from", columns)
        for i, row in zip(order, rows, strict=True):
            cells = (Text(ratio(adjacency[i, j])) if adjacency[i, j] else Text(".", "dim") for j in order)
            matrix.add(row, *cells)
        parts += [Text("adjacency: events in a row's channel that one event in a column's triggers"), matrix, Text()]
    if not adjacency.any():
        return [*parts, Text("No links were found.")]
    links, ends = Listing("link", ["adjacency", "95% interval"]), model.adjacency_interval()
    for i, j in sorted(np.argwhere(adjacency).tolist(), key=lambda link: -adjacency[*link]):
        interval = " to ".join(ratio(end[i, j]) for end in ends)
        links.add(f"{names[j]} -> {names[i]}", ratio(adjacency[i, j]), interval)
    return [*parts, links]


def _fit_cell(p_value: float | None) -> Text:
    if p_value is None:
        return Text(MISSING)
    return Text("<0.001", "yellow") if p_value < 0.001 else Text(f"{p_value:.3f}")


def _keys(results: Results) -> Listing:
    baseline = "baseline/s" if results.in_seconds else "baseline"
    table = Listing("key", ["events", baseline, "branching", "95% interval", "scale", "fit p", "alarms"])
    for stream, key in zip(results.streams, labels([stream.key for stream in results.streams]), strict=True):
        if (model := stream.model) is None:
            table.add(key, f"{stream.n_events:,}")
            continue
        table.add(
            key,
            f"{stream.n_events:,}",
            number(model.baseline),
            Text(ratio(model.branching_ratio), "bold"),
            "-".join(map(ratio, model.branching_interval())),
            span(model.timescale, results.in_seconds),
            _fit_cell(stream.fit.p_value if stream.is_tested else None),
            f"{stream.alarm_counts.total():,}",
        )
    return table


def _remarks(streams: list[Fitted]) -> list[RenderableType]:
    """Warnings. Those that differ only in their figures are told once, for the first key that has them."""
    firsts: dict[str, tuple[str, str]] = {}
    counts: Counter[str] = Counter()
    for stream in streams:
        for warning in doubts(stream) if stream.model else [f"No model: {stream.problem}."]:
            kind = "".join(filter(str.isalpha, warning))[:12]
            firsts.setdefault(kind, (label(stream.key), warning))
            counts[kind] += 1
    rows = []
    for kind, count in counts.most_common(_MOST_WARNINGS):
        key, warning = firsts[kind]
        others = f" (and {count - 1:,} more like it)" if count > 1 else ""
        rows.append(("warning", Text(one_line(f"{key}{others}: {warning}"))))
    return [Text(), _pairs(rows)] if rows else []


def live_table(overview: Mapping[str, Any], height: int) -> Group:
    """The state of ``watch`` in at most ``height`` lines. Where keys are left out, those with recent alarms stay."""

    def line(text: str, style: str = "") -> Text:
        return Text(one_line(text), style, no_wrap=True, overflow="ellipsis")

    def is_alarmed(row: Mapping[str, Any]) -> bool:
        is_recent = row["alarm"] is not None and overview["clock"] - row["alarm"]["clock"] < _RECENT_SECONDS
        return is_recent or row.get("status", "ok") not in ("ok", "learning")

    facts = [counted(overview["n_events"], "event"), counted(overview["n_keys"], "stream")]
    facts += [f"{overview['events_per_second']:,.0f} events/s"] if overview["events_per_second"] else []
    facts += [f"{overview['n_refused']:,} refused"] if overview["n_refused"] else []
    top = [line(f"{overview['source']}: {', '.join(facts)}", "bold")]
    top += [line(overview["problem"], "red")] if overview["problem"] else []
    top += [line(pixels["sentences"][0])] if (pixels := overview.get("pixels")) else []
    rows = overview["streams"]
    if not rows:
        return Group(*top, *[line("waiting for events", "dim")] * (not pixels))
    bottom = [
        line(("" if alarm["key"] is None else f"{label(alarm['key'], 30)}: ") + alarm["message"], "yellow")
        for alarm in overview["alarms"][: min(5, height // 5)]
    ]
    room = max(height - len(top) - len(bottom) - 1, 2)
    if len(rows) > room:
        bottom.insert(0, line(f"and {len(rows) - room + 1:,} more", "dim"))
        rows = sorted(rows, key=lambda row: (not is_alarmed(row), -row["n_events"]))[: room - 1]
    headings = ["events", "intensity", "baseline", "branching", "scale", "fit p", "alarms"]
    table = Listing("key", headings, one_line_each=True)
    for row in sorted(rows, key=lambda row: natural_order(row["key"])):
        fit = row["fit"]
        table.add(
            "(all)" if row["key"] is None else label(row["key"], 200),
            f"{row['n_events']:,}",
            number(row["intensity"]),
            number(row["baseline"]),
            Text(ratio(row["branching_ratio"]), "bold"),
            span(row["timescale"], row["in_seconds"]),
            _fit_cell(fit["p_value"] if fit and fit["n_events"] else None),
            Text(f"{row['n_alarms']:,}", "bold red" if is_alarmed(row) else ""),
        )
    return Group(*top, table, *bottom)
