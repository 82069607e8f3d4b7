"""Between the working objects and the latest version's records.

Restoring checks every shape, since the compiled loops trust their arguments, and raises ``ValueError`` if one is wrong.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from streamhawk.analysis.cusum import ALTERNATIVES, CHANNEL
from streamhawk.analysis.stepper import Stepper
from streamhawk.checkpoint import v2
from streamhawk.checkpoint.records import copied
from streamhawk.core.arrays import Floats, Indices, require
from streamhawk.core.design.bank import FilterBank
from streamhawk.core.design.constant import Constant
from streamhawk.core.design.layout import Baselines, Layout, baseline_kinds
from streamhawk.core.design.marks.learning import Marks
from streamhawk.core.design.marks.productivity import Productivity
from streamhawk.core.design.moving import level
from streamhawk.core.design.moving.course import Course, Follower
from streamhawk.core.design.moving.cycle import Cycle, Profile
from streamhawk.core.design.recovery.ages import Ages
from streamhawk.core.design.recovery.curve import Recovery
from streamhawk.core.engine.learner import Learner
from streamhawk.core.engine.stream import Engine
from streamhawk.core.loss.moments import Moments
from streamhawk.core.loss.sums import Sums
from streamhawk.core.model.predictor import Predictor
from streamhawk.core.options import MAX_MAGNITUDE, Options
from streamhawk.core.time.clock import Clock
from streamhawk.core.time.entries import Entries
from streamhawk.core.time.gaps import Gaps
from streamhawk.core.time.timeline import Timeline


def store_engine(engine: Engine) -> v2.Engine:
    clock, learner = engine.clock, engine.learner
    return copied(
        v2.Engine,
        engine,
        options=dataclasses.asdict(engine.options),
        clock=copied(
            v2.Clock,
            clock,
            timeline=clock.timeline and copied(v2.Timeline, clock.timeline),
            held=_store_entries(clock.held),
        ),
        learner=copied(
            v2.Learner,
            learner,
            pending=_store_entries(learner.pending),
            sums=learner.sums and _store_sums(learner.sums, learner.pilots),
            gaps=copied(v2.Gaps, learner.gaps),
            inherited=_store_baselines(learner.inherited) if learner.inherited else None,
        ),
    )


def restore_engine(stored: v2.Engine) -> Engine:
    options, timeline = Options.named(stored.options), stored.clock.timeline
    held, pending = (_restore_entries(own, options) for own in (stored.clock.held, stored.learner.pending))
    clock = copied(Clock, stored.clock, options=options, timeline=timeline and copied(Timeline, timeline), held=held)
    sums, pilots = _restore_sums(stored.learner.sums, options) if stored.learner.sums else (None, np.empty(0))
    inherited = _restore_baselines(stored.learner.inherited, options) if stored.learner.inherited else None
    gaps = copied(Gaps, stored.learner.gaps)
    learner = copied(
        Learner,
        stored.learner,
        buffer=pending,
        filled=len(pending),
        sums=sums,
        pilots=pilots,
        gaps=gaps,
        inherited=inherited,
    )
    engine = copied(Engine, stored, clock=clock, learner=learner, sink=None)
    if held.controls() or (engine.taken and not timeline):
        raise ValueError("the clock is not consistent")
    return engine


def _store_entries(entries: Entries) -> v2.Entries:
    marks = None if entries.marks is None else np.nan_to_num(entries.marks, nan=v2.NO_MARK)
    return v2.Entries(entries.times, entries.codes, marks)


def _restore_entries(stored: v2.Entries, options: Options) -> Entries:
    marks = None if stored.marks is None else np.where(np.abs(stored.marks) > MAX_MAGNITUDE, np.nan, stored.marks)
    entries = Entries(stored.times, stored.codes, marks)
    entries.check(options.n_channels)
    return entries.copy()


def _store_filters(bank: FilterBank, state: Floats, now: float) -> v2.Filters:
    return v2.Filters(bank.rates, bank.orders, now, *bank.split(state))


def _restore_filters(stored: v2.Filters, channels: int) -> tuple[FilterBank, Floats]:
    bank = FilterBank(stored.rates, stored.orders, channels)
    require(stored.features, (bank.size,))
    require(stored.present, (channels,))
    return bank, bank.state_of(stored.features, stored.present)


def _store_baselines(baselines: Baselines) -> v2.Baselines:
    return {own.name: [kinds[k].stored() for kinds in baselines] for k, own in enumerate(baselines[0])}


def _restore_baselines(stored: v2.Baselines, options: Options) -> Baselines:
    """A kind that was not stored starts now."""
    kinds = baseline_kinds(options)
    return [
        tuple(kind.restored(stored[kind.name][channel], options) if kind.name in stored else kind() for kind in kinds)
        for channel in range(options.n_channels)
    ]


def _store_sums(sums: Sums, pilots: Floats) -> v2.Sums:
    moments, used = sums.moments, slice(sums.layout.size)
    return copied(
        v2.Sums,
        moments,
        filters=_store_filters(moments.bank, moments.state, moments.now),
        cross=None if moments.cross is None else moments.at_events(),
        baselines=_store_baselines(sums.baselines),
        exposures=sums.exposures,
        hessians=sums.surrogate.hessians[:, used, used],
        gradients=sums.surrogate.gradients[:, used],
        pilots=pilots[..., used],
        marks=[own.stored() for own in sums.marks],
        ages=[own.stored(sums.layout.size) for own in sums.ages],
    )


def _restore_sums(stored: v2.Sums, options: Options) -> tuple[Sums, Floats]:
    """Return the sums and the pilot estimates.

    The column of a kind of baseline that was not stored is taken to have been the mean rate until then.
    """
    channels, names = options.n_channels, list(stored.baselines)
    bank, state = _restore_filters(stored.filters, channels)
    size = bank.size + len(names)
    require(stored.exposures, (channels, len(names)))
    require(stored.hessians, (channels, size, size))
    require(stored.gradients, (channels, size))
    require(stored.pilots, (channels, 2, size))
    sums = Sums.empty(bank, options, _restore_baselines(stored.baselines, options))
    layout, moments = sums.layout, _restore_moments(stored, sums.moments, state)
    if not {Constant.name} <= set(names) <= {kind.name for kind in layout.kinds}:
        raise ValueError(f"its baselines {names!r:.80} do not match its options")
    sums.moments, pilots = moments, np.zeros((channels, 2, layout.width))
    picks, is_new = _stored_columns(layout, names)
    if not len(stored.marks) == len(stored.ages) == channels:
        raise ValueError("its marks or ages do not match its channels")
    sums.marks = [Marks.restored(own) for own in stored.marks]
    sums.ages = [Ages.restored(own, layout.size, layout.width) for own in stored.ages]
    for channel in range(channels):
        mean = max(moments.counts[channel], 0.5) / max(moments.duration, 1e-100)
        scales = np.where(is_new, mean, 1.0)
        upper, used = stored.hessians[channel], slice(layout.size)
        whole = (upper + np.triu(upper, 1).T)[picks[:, None], picks] * scales * scales[:, None]
        sums.surrogate.hessians[channel, used, used] = np.triu(whole)
        sums.surrogate.gradients[channel, used] = stored.gradients[channel, picks] * scales
        sums.exposures[channel] = (stored.exposures[channel, picks[bank.size :] - bank.size]) * scales[bank.size :]
        pilots[channel, :, used] = stored.pilots[channel][:, picks] * ~is_new
    return sums, pilots


def _stored_columns(layout: Layout, names: list[str]) -> tuple[Indices, np.ndarray]:
    """For each column of the layout, the stored column that it is made from, and whether it is new."""
    size = layout.bank.size
    picks = [size + names.index(kind.name if kind.name in names else Constant.name) for kind in layout.kinds]
    return np.append(np.arange(size), picks), np.append(
        np.zeros(size, bool), [k.name not in names for k in layout.kinds]
    )


def _restore_moments(stored: v2.Sums, empty: Moments, state: Floats) -> Moments:
    bank, cross, channels = empty.bank, empty.cross, empty.bank.channels
    cross = None if stored.cross is None and any(stored.marks) else cross
    require(stored.counts, (channels,))
    require(stored.loads, (channels,))
    require(stored.boundary, (bank.size,))
    if (stored.cross is None, stored.ties is None) != (cross is None,) * 2 or min(
        stored.counts.min(), stored.loads.min()
    ) < 0:
        raise ValueError("the statistics do not match the options")
    if cross is not None:
        require(stored.cross, (channels, bank.size))
        require(stored.ties, (channels, channels))
        cross[:, : bank.size] = stored.cross
    if stored.square_boundary is not None:
        require(stored.square_boundary, (bank.size,) * 2)
    now = stored.filters.now
    if not (now <= stored.reference and (stored.opened is None or stored.opened <= now)):
        raise ValueError("the times of the statistics are out of order")
    return copied(Moments, stored, bank=bank, forgetting=empty.forgetting, state=state, cross=cross, now=now)


def store_predictor(predictor: Predictor) -> v2.Predictor:
    followers = [
        copied(
            v2.Follower,
            own.course,
            channel=channel,
            profiles=list(own.course.cycle.profiles),
            timezone=own.course.cycle.timezone,
            state=own.state,
        )
        for channel, own in predictor.followers.items()
    ]
    filters = _store_filters(predictor.bank, predictor.state, predictor.now)
    return v2.Predictor(
        filters,
        predictor.masses,
        predictor.baselines,
        followers,
        predictor.origin,
        [copied(v2.Productivity, own, channel=channel) for channel, own in predictor.productivities.items()],
        [copied(v2.Recovery, own, channel=channel) for channel, own in predictor.recoveries.items()],
        [None if math.isnan(last) else last for last in predictor.lasts.tolist()],
    )


def _restore_follower(stored: v2.Follower, channels: int) -> Follower:
    for array in (stored.edges, stored.levels):
        require(array, (array.size,))
    if stored.channel >= channels:
        raise ValueError("a baseline has an unknown channel")
    cycle = Cycle.checked([Profile(*profile) for profile in stored.profiles], stored.timezone)
    state = None if stored.state is None else level.checked(stored.state)
    return Follower(copied(Course, stored, cycle=cycle).checked(), state)


def restore_predictor(stored: v2.Predictor, channels: int) -> Predictor:
    bank, state = _restore_filters(stored.filters, channels)
    require(stored.masses, (channels, bank.size))
    require(stored.baselines, (channels,))
    if stored.baselines.min() <= 0:
        raise ValueError("a baseline is not positive")
    predictor = Predictor(bank, stored.masses, stored.baselines)
    predictor.state, predictor.now, predictor.origin = state, stored.filters.now, stored.origin
    predictor.followers = {own.channel: _restore_follower(own, channels) for own in stored.followers}
    productivities = {own.channel: copied(Productivity, own).checked() for own in stored.productivities}
    recoveries = {own.channel: copied(Recovery, own).checked() for own in stored.recoveries}
    if max([0, *productivities, *recoveries]) >= channels:
        raise ValueError("a productivity or a recovery has an unknown channel")
    predictor.take(productivities, recoveries)
    predictor.lasts[:] = np.array(stored.lasts or -np.inf, np.float64)
    return predictor


def store_fields(records: Any) -> v2.Arrays:
    return {name: records[name].astype(np.float64) for name in records.dtype.names}


def restore_fields(stored: v2.Arrays, kind: np.dtype[Any], count: int) -> Any:
    """A field that was not stored starts at zero."""
    records = np.zeros(count, kind)
    for name, values in stored.items():
        require(values, records[name].shape)
        if records[name].dtype.kind != "f" and np.abs(values).max() > 2**31:
            raise ValueError(f"the monitor's {name} is out of range")
        records[name] = values
    return records


def restore_channels(stored: v2.Arrays, count: int) -> Any:
    channels = restore_fields(stored, CHANNEL, count)
    if not 0 <= channels["lead"].min() <= channels["lead"].max() < ALTERNATIVES:
        raise ValueError("the monitor's state is not consistent")
    return channels


def store_stepper(stepper: Stepper) -> v2.Stepper:
    predictor, channels = store_predictor(stepper.predictor), store_fields(stepper.channels)
    return copied(v2.Stepper, stepper, predictor=predictor, channels=channels)


def restore_stepper(stored: v2.Stepper, channels: int) -> Stepper:
    predictor, own = restore_predictor(stored.predictor, channels), restore_channels(stored.channels, channels)
    return Stepper(predictor, own, stored.radius, stored.last_intensity)
