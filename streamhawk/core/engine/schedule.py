"""When to refit: the pilot estimate, a monitor's model and the periodic solves all keep this one schedule.

It counts events, so it depends neither on the unit of time nor on how a stream was cut into chunks.
"""

#: The events that are kept until the first pilot estimate. A stream is *young* until it has had this many.
WARM_UP = 4096
# The error of an estimate falls with the root of the events known. So after this growth a refit gains about a sixth of
# it, and the refits of a whole stream cost only the log of its length.
_GROWTH = 0.5


def events_until_refit(known: float) -> int:
    """How many more events to take, after a fit to ``known`` events. With forgetting, that is their summed weight.

    Each fit of a young stream starts from its events, which is dear, so the count then doubles.
    """
    return max(round(max(known * _GROWTH, min(known, WARM_UP / 2))), 1)
