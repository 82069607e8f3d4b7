"""What Spark calls in its Python workers."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from streamhawk.spark._keyed import Job, KeyedStream

OUTPUT_SCHEMA = "key string, record string"
# Spark refuses a checkpoint whose schema has changed. Both fields carry their own version instead.
STATE_SCHEMA = "checkpoint binary, ledger binary"
_COLUMNS = ("time", "code", "mark")  # the last is there only if it was asked for


def micro_batch(job: Job, key: tuple[str | None], frames: Iterator[Any], state: Any) -> Iterator[Any]:
    """Learn from one key's rows in a micro-batch, or close the key if it has timed out."""
    stream = KeyedStream.restore(job, *state.get) if state.exists else KeyedStream(job)
    if not state.hasTimedOut:
        parts = [[frame[name].to_numpy() for name in _COLUMNS if name in frame] for frame in frames]
        columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
        # The channel and the mark settle ties, so that a repeat of this micro-batch learns the same.
        order = np.lexsort(columns[::-1]) if job.labels or len(columns) > 2 else np.argsort(columns[0])
        stream.learn(*(column[order] for column in columns))

    is_final = state.hasTimedOut
    if job.idle_timeout is not None and not is_final:
        now = state.getCurrentProcessingTimeMs()
        # Late rows do not count as life: after a wild stamp or a clock reset, the key starts afresh.
        if stream.has_learned or stream.ledger.learned_at is None:
            stream.ledger.learned_at = now
        remaining = stream.ledger.learned_at + int(job.idle_timeout * 1000) + 1 - now
        is_final = remaining <= 0
        if not is_final:
            state.setTimeoutDuration(min(remaining, 2**62))

    record = stream.record(is_final)
    if is_final:
        state.remove()
    else:
        state.update(stream.save())
    yield pd.DataFrame({"key": [key[0]], "record": [record]})


def partition(job: Job, batches: Iterator[Any]) -> Iterator[Any]:
    """Learn from Arrow batches that are sorted by key and time, with one key in memory at a time."""

    def output(key: str | None, stream: KeyedStream) -> Any:
        return pa.record_batch({"key": pa.array([key], pa.string()), "record": [stream.record(True)]})

    key, stream = None, None
    for batch in filter(len, batches):
        keys, columns = batch["key"], [batch[name].to_numpy() for name in _COLUMNS if name in batch.schema.names]
        changes = np.flatnonzero(np.diff(keys.dictionary_encode("encode").indices.to_numpy())) + 1
        for start, end in pairwise([0, *changes.tolist(), len(batch)]):
            if stream is None or keys[start].as_py() != key:
                if stream is not None:
                    yield output(key, stream)
                key, stream = keys[start].as_py(), KeyedStream(job)
            stream.learn(*(column[start:end] for column in columns))
    if stream is not None:
        yield output(key, stream)
