"""From the user's columns to plain ones, and from JSON records to typed columns. All of it runs in the JVM."""

from typing import Any

import numpy as np
from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as sql

from streamhawk.core.design.moving.regressor import Moving
from streamhawk.core.options import MAX_MAGNITUDE, Options
from streamhawk.errors import InputError
from streamhawk.spark._keyed import Job

_INTEGERS = ("byte", "short", "integer", "long")
_KEYS = (*_INTEGERS, "string", "binary", "boolean", "date", "decimal", "float", "double")
_EPOCH = "TIMESTAMP_NTZ '1970-01-01 00:00:00'"
_COURSES = (
    "period double, courses array<struct<edges: array<double>, levels: array<double>, memory: double, share: double, "
    "profiles: array<struct<period: double, `values`: array<double>>>, timezone: string>>"
)
_PRODUCTIVITIES = "productivities array<struct<marks: array<double>, `values`: array<double>, shares: array<double>>>"
_RECOVERIES = "recoveries array<struct<ages: array<double>, `values`: array<double>, mean: double>>"
_WEIGHTS, _CERTIFICATE = "weights: array<double>", "certificate: array<array<array<double>>>"
_STREAM = (
    "rate double, baseline double, branching_ratio double, "
    "components array<struct<beta: double, weights: array<double>>>, baseline_interval array<double>"
)
_NETWORK = (
    "channels array<string>, rate array<double>, baseline array<double>, adjacency array<array<double>>, "
    "branching_ratio double, "
    "components array<struct<target: string, source: string, beta: double, weights: array<double>>>, "
    "baseline_interval array<array<double>>, adjacency_interval array<array<array<double>>>"
)


def _column(events: DataFrame, name: str, role: str) -> tuple[Column, Any]:
    """Return a column, which may be a nested field, and its type."""
    if not isinstance(name, str):
        raise InputError(f"{role} must be the name of a column, not {name!r}")
    try:
        column = events["`" + name.replace("`", "``") + "`" if name in events.columns else name]
        return column, events.select(column).schema[0].dataType
    except AnalysisException:
        hint = ". For one stream of all rows, give key=None" if role == "key" else ""
        raise InputError(f"{role}={name!r} names no single column: the columns are {events.columns}{hint}") from None


def event_rows(
    events: DataFrame, key: str | None, time: str, channel: str | None, labels: list[str] | None, mark: str | None
) -> tuple[DataFrame, np.dtype[Any]]:
    """Return the columns ``key``, ``code``, ``time`` and any ``mark``, and the NumPy type to view the times as.

    ``code`` is the number of the channel, or -1 in a row that is no event. Only the key can be null, because
    pandas would turn a column of integers that has a null into floats.
    """
    times, dtype = _times(events, time)
    code = sql.lit(0) if channel is None or labels is None else _codes(events, channel, labels)
    # In Spark, NaN is larger than any number. In NumPy, the earliest stamp is NaT.
    is_good = sql.abs(times) <= MAX_MAGNITUDE if dtype.kind == "f" else times > -(2**63)
    rows = events.select(
        _key_as_text(events, key).alias("key"),
        sql.when(is_good, times).otherwise(0).alias("time"),
        sql.when(is_good, code).otherwise(-1).cast("byte").alias("code"),
        *([] if mark is None else [_marks(events, mark).alias("mark")]),
    )
    return rows, dtype


def _marks(events: DataFrame, mark: str) -> Column:
    """A mark that is null, or is no finite number, is missing."""
    column, kind = _column(events, mark, "mark")
    if kind.typeName() not in (*_INTEGERS, "float", "double", "decimal", "string"):
        raise InputError(f"mark={mark!r} is a column of {kind.simpleString()}: give numbers")
    number = _number_in(column) if kind.typeName() == "string" else column.cast("double")
    return sql.when(sql.abs(number) <= MAX_MAGNITUDE, number).otherwise(float("nan"))


def _number_in(text: Column) -> Column:
    # Java would read "5d", "5f" and "0x1p3" as numbers.
    return sql.when(~text.rlike("(?i)[dfx]"), text).try_cast("double")


def _codes(events: DataFrame, channel: str, labels: list[str]) -> Column:
    column, kind = _column(events, channel, "channel")
    if kind.typeName() not in _KEYS:
        raise InputError(f"channel={channel!r} is a column of {kind.simpleString()}: turn it into a string first")
    # Compared in the column's type, so that the label 1 finds 1.0, and True finds true.
    known = sql.array(*(sql.lit(label).try_cast(kind) for label in labels))
    return sql.coalesce(sql.array_position(known, column), sql.lit(0)) - 1


def _times(events: DataFrame, time: str) -> tuple[Column, np.dtype[Any]]:
    column, kind = _column(events, time, "time")
    name = kind.typeName()
    if name in _INTEGERS or (name == "decimal" and kind.scale == 0):
        return column.try_cast("long"), np.dtype(np.int64)
    if name in ("float", "double", "decimal"):
        return column.cast("double"), np.dtype(np.float64)
    if name == "string":
        # Spark would put a bare time of day on today's date, which differs when a micro-batch is repeated.
        dated = sql.when(column.rlike(r"^\s*\d{4}-\d\d?-\d"), column)
        stamp = sql.unix_micros(dated.try_cast("timestamp")) / 1e6
        return sql.coalesce(_number_in(column), stamp), np.dtype(np.float64)
    # Counting microseconds here keeps the session's time zone, and its skipped hours, out of pandas.
    if name == "timestamp":
        return sql.unix_micros(column), np.dtype("datetime64[us]")
    if name in ("timestamp_ntz", "date"):
        # timestamp_diff would go by way of the session's zone, and move the stamps in a skipped hour.
        seconds = (column.try_cast("timestamp_ntz") - sql.expr(_EPOCH)).cast("decimal(19, 6)")
        return (seconds * 1_000_000).cast("long"), np.dtype("datetime64[us]")
    raise InputError(f"time={time!r} is a column of {kind.simpleString()}: give numbers or time stamps")


def _key_as_text(events: DataFrame, key: str | None) -> Column:
    if key is None:
        return sql.lit(None).cast("string")
    column, kind = _column(events, key, "key")
    if kind.typeName() not in _KEYS:
        raise InputError(f"key={key!r} is a column of {kind.simpleString()}: turn it into a string first")
    # One key that is not UTF-8 would fail its whole Arrow batch.
    return sql.hex(column) if kind.typeName() == "binary" else sql.make_valid_utf8(column.cast("string"))


def record_columns(records: DataFrame, events: DataFrame, key: str | None, time: str, job: Job) -> DataFrame:
    """Spread the JSON of each record over typed columns, and give the key its own type back."""
    keys = sql.col("key")
    if key is not None:
        kind = _column(events, key, "key")[1]
        keys = sql.unhex(keys) if kind.typeName() == "binary" else keys.cast(kind)
    model, options = _NETWORK if job.labels else _STREAM, Options.named(dict(job.recipe.options))
    fields = [
        "format int, n_events long, duration double",
        model.replace(_WEIGHTS, f"{_WEIGHTS}, {_CERTIFICATE}") if job.certificates else model,
        "branching_interval array<double>, timescale double, warnings array<string>",
        "n_fitted long, n_late long, n_invalid long, final boolean",
    ]
    parts = {_COURSES: Moving.applies(options), _PRODUCTIVITIES: job.marked, _RECOVERIES: options.recovers}
    fields += [part for part, is_possible in parts.items() if is_possible]
    if job.recipe.alarms:
        number = "long" if job.dtype.kind == "M" else "double"
        channel = ", channel: string" if job.labels else ""
        episode = f"start: {number}, observed: long, expected: double"
        fields.append("fit struct<p_value: double, verdict: string, n_events: long>")
        fields.append(f"alarms array<struct<time: {number}, kind: string, message: string{channel}, {episode}>>")
        fields.append("status string")
    parsed = records.select(keys.alias("key"), sql.from_json("record", ", ".join(fields)).alias("record"))
    models = parsed.select(sql.lit("model").alias("type"), "key", "record.*")
    if not job.recipe.alarms or job.dtype.kind != "M":
        return models
    has_zone = _column(events, time, "time")[1].typeName() == "timestamp"

    def stamped(alarm: Any) -> Any:
        for name in ("time", "start"):
            alarm = alarm.withField(name, _stamp(alarm[name], has_zone))
        return alarm

    return models.withColumn("alarms", sql.transform("alarms", stamped))


def _stamp(micros: Column, has_zone: bool) -> Column:
    if has_zone:
        return sql.timestamp_micros(micros)
    return sql.expr(_EPOCH) + sql.expr("INTERVAL '0.000001' SECOND") * micros
