"""Fit a whole recording, by streaming it through an identifier."""

from collections.abc import Iterable
from typing import Any, overload

import numpy as np

from streamhawk.api.channels import labels_in
from streamhawk.api.identifier import HawkesIdentifier
from streamhawk.api.models import HawkesModel, NetworkModel
from streamhawk.core.timeline import as_array, split
from streamhawk.errors import InputError, LateEventError
from streamhawk.formats.chunk import Labels

# Chunks of this size stay in the processor's cache while they are checked and converted.
_CHUNK = 2**17


@overload
def fit(times: Any, *, end: Any = None, channels: None = None, **options: Any) -> HawkesModel: ...
@overload
def fit(times: Any, *, end: Any = None, channels: Iterable[Any], **options: Any) -> NetworkModel: ...
def fit(times: Any, *, end: Any = None, channels: Any = None, **options: Any) -> Any:
    """Return the model of events given in any order.

    ``end`` is when observation stopped, by default at the last event. With ``channels``, one label per event, the
    result is a ``NetworkModel`` whose channels are the sorted labels. The options are those of ``HawkesIdentifier``.

    >>> import streamhawk as sh
    >>> times = sh.HawkesModel.exponential(2.0, [0.5], [10.0]).simulate(5000, seed=1)
    >>> model = sh.fit(times)
    >>> round(model.baseline), round(model.branching_ratio, 1)
    (2, 0.5)
    """
    array, labels = as_array(times), None
    if channels is not None and len(array):
        options["channels"], labels = labels_in(channels)
        if len(labels.codes) != len(array):
            raise InputError(f"there are {len(array):,} times but {len(labels.codes):,} channel labels")
    identifier = HawkesIdentifier(**options | {"solve_every": options.get("solve_every")})
    if not (array[1:] >= array[:-1]).all():
        if (missing := array != array).any():
            split(array[missing.argmax()], f"times[{missing.argmax()}]")
        order = np.argsort(array, kind="stable")
        array, labels = array[order], labels and Labels(labels.codes[order], labels.names)
    for time in array[[0, -1]] if len(array) else ():
        split(time, "each of the times")
    try:
        for begin in range(0, len(array), _CHUNK):
            part = slice(begin, begin + _CHUNK)
            identifier.update_many(array[part], labels and Labels(labels.codes[part], labels.names))
    except LateEventError:
        raise LateEventError(f"the first event ({array[0]}) is before start ({options['start']})") from None
    if end is not None:
        identifier._not_before_now(end, "end", "the last event")
        identifier.advance(end)
    return identifier.solve()
