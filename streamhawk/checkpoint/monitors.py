"""Between a monitor's tests and the latest version's records. Restoring raises ``ValueError`` for what cannot be."""

import numpy as np

from streamhawk.analysis.cascade import CASCADE
from streamhawk.analysis.goodness import Histogram
from streamhawk.analysis.history import MOST_BINS, History
from streamhawk.analysis.horizons import BIN, CYCLE, HORIZONS
from streamhawk.analysis.ledger import Episode, Finding, Ledger
from streamhawk.analysis.sentry import Sentry
from streamhawk.analysis.swings import Swing
from streamhawk.analysis.timers import TIMER
from streamhawk.analysis.tracker import Tracker
from streamhawk.checkpoint import v2
from streamhawk.checkpoint.conversion import (
    restore_channels,
    restore_fields,
    restore_predictor,
    store_fields,
    store_predictor,
)
from streamhawk.checkpoint.records import copied
from streamhawk.core.arrays import require
from streamhawk.core.design.moving.cycle import Cycle, Profile
from streamhawk.core.design.moving.seasons import Found
from streamhawk.core.options import MAX_MAGNITUDE


def store_sentry(sentry: Sentry) -> v2.Sentry:
    return copied(
        v2.Sentry,
        sentry,
        tracker=_store_tracker(sentry.tracker),
        history=sentry.history and _store_history(sentry.history),
        swing=sentry.swing and copied(v2.Swing, sentry.swing),
    )


def restore_sentry(stored: v2.Sentry, channels: int) -> Sentry:
    history = _restore_history(stored.history) if stored.history else None
    swing = copied(Swing, stored.swing) if stored.swing else None
    if (swing is not None) != (history is not None and bool(history.open.following)):
        raise ValueError("the monitor's counts are not consistent")
    return copied(Sentry, stored, tracker=_restore_tracker(stored.tracker, channels), history=history, swing=swing)


def _store_tracker(tracker: Tracker) -> v2.Tracker:
    ledger = tracker.ledger
    return copied(
        v2.Tracker,
        tracker,
        **{name: store_fields(getattr(tracker, name)) for name in ("channels", "timers", "cascade")},
        predictor=tracker.predictor and store_predictor(tracker.predictor),
        histogram=copied(v2.Histogram, tracker.histogram),
        episodes=[v2.Episode(copied(v2.Finding, episode.finding), episode.tests) for episode in ledger.open],
        spans=ledger.spans,
        findings=[copied(v2.Finding, finding) for finding in ledger.told],
    )


def _restore_tracker(stored: v2.Tracker, channels: int) -> Tracker:
    """Episodes that had ended are not kept: whoever wants them collects them first."""
    episodes = [Episode(copied(Finding, episode.finding), episode.tests) for episode in stored.episodes]
    ledger = Ledger(episodes, [copied(Finding, finding) for finding in stored.findings], spans=stored.spans)
    named = [finding.channel for finding in ledger.told + [episode.finding for episode in episodes]]
    if stored.refit_at <= stored.count or max([*named, *(code for _, code in ledger.tests)], default=0) >= channels:
        raise ValueError("the monitor's state is not consistent")
    return copied(
        Tracker,
        stored,
        channels=restore_channels(stored.channels, channels),
        timers=restore_fields(stored.timers, TIMER, channels),
        cascade=restore_fields(stored.cascade, CASCADE, 1),
        ledger=ledger,
        predictor=stored.predictor and restore_predictor(stored.predictor, channels),
        histogram=copied(Histogram, stored.histogram),
    )


def _store_history(history: History) -> v2.History:
    cycle, evidence = history.found
    profiles = [(profile.period, profile.values) for profile in cycle.profiles]
    return copied(
        v2.History,
        history,
        state=store_fields(history.state),
        profiles=profiles,
        timezone=cycle.timezone,
        evidence=evidence,
    )


def _restore_history(stored: v2.History) -> History:
    cycle = Cycle.checked([Profile(*profile) for profile in stored.profiles], stored.timezone)
    state, edges = restore_fields(stored.state, BIN, 1), stored.table.shape[-1]
    require(stored.table, (CYCLE + 1, edges))
    require(stored.bars, (2, len(HORIZONS)))
    history = copied(History, stored, state=state, found=Found(cycle, stored.evidence))
    own = history.open
    is_placed = 0 < own.width < MAX_MAGNITUDE**2 and abs((own.now - own.start) / own.width - own.index) < 2
    if not (0 <= own.index < edges <= MOST_BINS + 1 and is_placed and own.reference >= 0 and np.min(stored.table) >= 0):
        raise ValueError("the monitor's counts are not consistent")
    return history
