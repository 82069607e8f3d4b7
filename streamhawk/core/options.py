"""The identifier's options, checked once. Nothing heavy is imported here, so that ``--help`` stays quick."""

import inspect
import math
import numbers
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from datetime import timedelta
from difflib import get_close_matches
from typing import Any, TypeVar

from streamhawk.core.zones import zone_name
from streamhawk.errors import InputError

_Function = TypeVar("_Function", bound=Callable[..., Any])

MAX_ORDER = 40
MAX_CHANNELS = 64
# Channels times order, with a fixed order. The statistics take the square of this for each channel.
MAX_FEATURES = 800
# Times, lags and rates stay within this factor of 1, so that their squares are still floats.
MAX_MAGNITUDE = 1e100
# The cycles that can be named, and how many times as long as the shortest of them the longest may be.
MAX_PERIODS, MAX_PERIOD_RATIO = 4, 10_000

CHOICES = {
    "loss": ("likelihood", "least-squares"),
    "baseline": ("auto", "constant"),
    "ties": ("spread", "merge", "keep"),
    "on_late": ("raise", "drop"),
    "solver": ("clarabel", "scs", "cvxpy"),
}


def as_float(value: Any) -> float:
    """Return a number as a Python float, or NaN if it has none."""
    try:
        return float(value)
    except (OverflowError, ValueError):
        return math.nan


def as_length(value: Any, name: str, *, zero: bool = False) -> float:
    """Return a positive number, or a time difference in seconds."""
    numpy = sys.modules.get("numpy")
    number = math.nan
    if isinstance(value, timedelta):
        number = value / timedelta(seconds=1)  # Unlike total_seconds, this keeps the nanoseconds of pandas.
    elif numpy and isinstance(value, numpy.timedelta64):
        number = math.nan if numpy.datetime_data(value.dtype)[0] in "YM" else value / numpy.timedelta64(1, "s")
    elif isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = as_float(value)
    if 1 / MAX_MAGNITUDE <= number <= MAX_MAGNITUDE or (zero and number == 0):
        return float(number)
    kind = "zero or a positive" if zero else "a positive"
    raise InputError(f"{name} must be {kind} finite number, not {value!r:.80}")


def as_share(value: Any, name: str) -> float:
    """Return a number strictly between 0 and 1."""
    if not isinstance(value, numbers.Real) or not 0 < as_float(value) < 1:
        raise InputError(f"{name} must be a number above 0 and below 1, not {value!r}")
    return float(value)


def _as_count(value: Any, name: str, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not 1 <= int(value) <= most:
        limit = f"from 1 to {most}" if most < math.inf else "of at least 1"
        raise InputError(f"{name} must be a whole number {limit}, not {value!r}")
    return int(value)


def is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes) and getattr(value, "ndim", 1) == 1


def as_labels(channels: Any) -> tuple[Any, ...]:
    """Return distinct channel labels as plain Python values."""
    if not is_list(channels):
        raise InputError(f"channels must be a list of labels, such as ['buy', 'sell'], not {channels!r:.80}")
    labels = tuple(label.item() if getattr(label, "ndim", None) == 0 else label for label in channels)
    if not 1 <= len(labels) <= MAX_CHANNELS:
        raise InputError(f"a network takes 1 to {MAX_CHANNELS} channels, not {len(labels)}")
    for label in labels:
        # A checkpoint holds whole numbers of 64 bits, and JSON has no infinity.
        storable = -(2**63) <= label < 2**64 if isinstance(label, int) else isinstance(label, str)
        if not (storable or (isinstance(label, float) and math.isfinite(label))):
            raise InputError(f"a channel label must be a string or a finite number of 64 bits, not {label!r:.80}")
    for label in labels:
        if labels.count(label) > 1:
            raise InputError(f"channels lists {label!r} twice")
    return labels


def _as_periods(given: Any) -> tuple[float, ...]:
    periods = tuple(sorted({as_length(period, "each period") for period in given}))
    if not 1 <= len(periods) <= MAX_PERIODS or periods[-1] > MAX_PERIOD_RATIO * periods[0]:
        raise InputError(
            f"period takes 1 to {MAX_PERIODS} lengths, within a factor of {MAX_PERIOD_RATIO:,}, not {given!r:.80}"
        )
    return periods


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of ``HawkesIdentifier``, which documents them."""

    beta: float | None = None
    order: int | None = None
    loss: str = "likelihood"
    timescales: tuple[float, float] | None = None
    half_life: float | None = None
    max_branching: float = 0.999
    start: Any = None
    resolution: float | str = "auto"
    ties: str = "spread"
    lateness: float = 0.0
    on_late: str = "raise"
    solve_every: int | str | None = "auto"
    solver: str = "clarabel"
    channels: tuple[Any, ...] | None = None
    baseline: str = "auto"
    period: float | tuple[float, ...] | None = None
    timezone: str | None = None
    recovery: bool | str = "auto"

    @classmethod
    def named(cls, options: dict[str, Any]) -> "Options":
        """Build from keyword arguments, naming any that is unknown."""
        names = [field.name for field in fields(cls)]
        for name in options.keys() - set(names):
            near = get_close_matches(name, names, 1)
            hint = f"did you mean {near[0]!r}?" if near else f"the options are {', '.join(names)}"
            raise InputError(f"unknown option {name!r}: {hint}")
        return cls(**options)

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if not isinstance(value := getattr(self, name), str) or value not in choices:
                raise InputError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}")
        if not (self.recovery is False or (isinstance(self.recovery, str) and self.recovery == "auto")):
            raise InputError(f"recovery must be 'auto' or False, not {self.recovery!r}")
        for name, value in self._converted().items():
            object.__setattr__(self, name, value)
        if self.beta is not None and self.timescales is not None:
            raise InputError("beta fixes the time scale: give either beta or timescales")
        if (self.order or 0) * self.n_channels > MAX_FEATURES:
            raise InputError(
                f"{self.n_channels} channels at order {self.order} are too many: "
                f"channels times order can be at most {MAX_FEATURES}"
            )
        if self.period is not None and (self.baseline == "constant" or self.loss != "likelihood"):
            raise InputError("period names a cycle of the baseline, which needs baseline='auto' and loss='likelihood'")
        slowest = self.beta or (self.timescales and 1 / self.timescales[0])
        if self.half_life and slowest and slowest < self.slowest_rate:
            raise InputError(
                f"half_life {self.half_life:g} forgets events before a kernel this slow has faded: "
                f"make it at least {self.half_life * self.slowest_rate / slowest:.3g}, or the kernel faster"
            )

    def _converted(self) -> dict[str, Any]:
        values: dict[str, Any] = {
            "max_branching": as_share(self.max_branching, "max_branching"),
            "lateness": as_length(self.lateness, "lateness", zero=True),
        }
        for name in ("beta", "half_life"):
            if getattr(self, name) is not None:
                values[name] = as_length(getattr(self, name), name)
        if self.order is not None:
            values["order"] = _as_count(self.order, "order", MAX_ORDER)
        if not (isinstance(self.resolution, str) and self.resolution == "auto"):
            values["resolution"] = as_length(self.resolution, "resolution (unless 'auto')", zero=True)
        if self.solve_every is not None and not (isinstance(self.solve_every, str) and self.solve_every == "auto"):
            values["solve_every"] = _as_count(self.solve_every, "solve_every (unless 'auto' or None)")
        if self.channels is not None:
            values["channels"] = as_labels(self.channels)
        if self.timescales is not None:
            pair = tuple(self.timescales) if is_list(self.timescales) else ()
            lags = values["timescales"] = tuple(as_length(lag, "each of timescales") for lag in pair)
            if len(lags) != 2 or lags[0] > lags[1]:
                raise InputError(f"timescales must be (fastest, slowest), in that order, not {self.timescales!r}")
        if self.period is not None:
            values["period"] = _as_periods(self.period) if is_list(self.period) else as_length(self.period, "period")
        if self.timezone is not None:
            values["timezone"] = zone_name(self.timezone)
        return values

    def check_marks(self) -> None:
        """Refuse marks if they cannot be used."""
        if self.loss != "likelihood":
            raise InputError("marks need loss='likelihood': least squares cannot learn their effect")

    @property
    def periods(self) -> tuple[float, ...]:
        """The cycles that were named, shortest first."""
        return (self.period,) if isinstance(self.period, float) else tuple(self.period or ())

    @property
    def n_channels(self) -> int:
        return len(self.channels) if self.channels else 1

    @property
    def fixed(self) -> bool:
        """Whether the user chose the whole structure."""
        return self.beta is not None and self.order is not None

    @property
    def recovers(self) -> bool:
        """Whether to look for a recovery."""
        return bool(self.recovery) and self.loss == "likelihood"

    @property
    def forgetting(self) -> float:
        """The rate ``μ`` at which weights fade."""
        return math.log(2) / self.half_life if self.half_life else 0.0

    @property
    def slowest_rate(self) -> float:
        """The smallest usable ``β``.

        The equations for the statistics are singular at ``β = μ``, and multiply rounding errors by about
        ``((β + μ) / (β − μ))^order``. This keeps that near 1e6.
        """
        return self.forgetting * max(1.25, 1 / math.tanh(7 / (self.order or 16)))


def shows_options(function: _Function) -> _Function:
    """List each option by name in the signature of a function that takes them as ``**options``, for ``help``."""
    signature, keyword = inspect.signature(function), inspect.Parameter.KEYWORD_ONLY
    own = [parameter for parameter in signature.parameters.values() if parameter.kind is not parameter.VAR_KEYWORD]
    options = [
        inspect.Parameter(field.name, keyword, default=field.default, annotation=field.type)
        for field in fields(Options)
        if field.name not in signature.parameters
    ]
    function.__signature__ = signature.replace(parameters=own + options)  # type: ignore[attr-defined]
    return function
