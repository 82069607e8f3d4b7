"""The driver's side: check the request, and build the query."""

from datetime import timedelta
from functools import partial
from typing import Any, Literal

import numpy as np
from pyspark.sql import DataFrame

from streamhawk.core.options import Options, as_length
from streamhawk.errors import InputError
from streamhawk.keyed.recipe import Recipe
from streamhawk.spark import _columns, _tasks
from streamhawk.spark._keyed import Job


def identify(
    events: DataFrame,
    key: str | None = "key",
    time: str = "t",
    *,
    channel: str | None = None,
    mark: str | None = None,
    alarms: bool = False,
    false_alarm: float = 1e-6,
    on_change: Literal["restart", "continue"] = "restart",
    idle_timeout: float | timedelta | None = None,
    output_mode: Literal["append", "update"] = "append",
    certificates: bool = False,
    **options: Any,
) -> DataFrame:
    """Identify one Hawkes process for each key of a batch or streaming DataFrame.

    A batch DataFrame gives one row for each key. A streaming one gives a row for each key in each
    micro-batch that has events for it. The columns are those of the model record, and ``n_late`` and
    ``n_invalid`` count the rows that could not be learned from. Until a key has enough events, its model's
    columns are null and ``warnings`` says why.

    Parameters
    ----------
    events
        One row for each event, in any order within a micro-batch.
    key
        The column that names the stream. None makes one stream of all rows.
    time
        A column of numbers (results come in their unit), of time stamps or dates (results come in
        seconds), or of text that holds either.
    channel
        The column of channel labels, which makes each key a network. List the labels in ``channels``.
    mark
        The column with each event's mark: a number, such as a size, on which its effect may depend.
    alarms, false_alarm, on_change
        Run a ``Monitor`` with these settings, and add the columns ``fit`` and ``alarms``: those new in this row.
    idle_timeout
        Seconds of wall-clock time after which a key that has learned nothing gives a last row, with
        ``final`` set, and is forgotten. None keeps every key.
    output_mode
        That of the streaming query, ``"append"`` or ``"update"``. The rows are the same in both.
    certificates
        Give each component its ``certificate``, the proof that it is non-negative.
    **options
        Those of ``HawkesIdentifier``. Here ``on_late`` is ``"drop"`` unless it is given, and a key is solved
        once in a micro-batch, if it has had ``solve_every`` events since it last was.
    """
    if not isinstance(events, DataFrame):
        kind = type(events)
        raise InputError(f"events must be a Spark DataFrame, not a {kind.__module__}.{kind.__name__}")
    if output_mode not in ("append", "update"):
        raise InputError(f"output_mode must be 'append' or 'update', not {output_mode!r}")
    checked = Options.named(options)
    if (channel is None) != (checked.channels is None):
        raise InputError("a network needs both channel, the name of a column, and channels, its labels")
    if checked.solve_every is None:
        raise InputError("solve_every=None would never give a model: give a number of events, or leave it out")
    if idle_timeout is not None and checked.start is not None:
        raise InputError("give start or idle_timeout, not both: a key that came back would count its past as silence")
    if mark is not None:
        checked.check_marks()
    labels = None if checked.channels is None else [str(label) for label in checked.channels]

    rows, dtype = _columns.event_rows(events, key, time, channel, labels, mark)
    job = Job(
        recipe=Recipe({"on_late": "drop", **options, "channels": labels}, false_alarm, on_change, alarms),
        dtype=dtype,
        solve_every=checked.solve_every if isinstance(checked.solve_every, int) else 1,
        idle_timeout=None if idle_timeout is None else as_length(idle_timeout, "idle_timeout"),
        marked=mark is not None,
        certificates=certificates,
    )
    if checked.start is not None:
        # A start that is a date beside times that are numbers must fail here, and not in an executor.
        job.recipe.identifier(dtype).advance(np.zeros(1, dtype)[0])

    if events.isStreaming:
        records = rows.groupBy("key").applyInPandasWithState(
            lambda key, frames, state: _tasks.micro_batch(job, key, frames, state),
            _tasks.OUTPUT_SCHEMA,
            _tasks.STATE_SCHEMA,
            output_mode,
            "NoTimeout" if idle_timeout is None else "ProcessingTimeTimeout",
        )
    else:
        # Spark sorts, and spills if it must, so that no key has to fit in a worker's memory.
        ordered = rows.repartition("key").sortWithinPartitions(*rows.columns)
        records = ordered.mapInArrow(partial(_tasks.partition, job), _tasks.OUTPUT_SCHEMA)
    return _columns.record_columns(records, events, key, time, job)
