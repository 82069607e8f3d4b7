"""A model as JSON values, and back. The format is described in docs/formats.md."""

from dataclasses import dataclass, fields, replace
from typing import Annotated, Any

import msgspec
import numpy as np

from streamhawk.core.arrays import Floats
from streamhawk.core.certify import cone, sdp
from streamhawk.core.design.marks.productivity import Productivity
from streamhawk.core.design.moving.course import Course
from streamhawk.core.design.moving.cycle import Cycle, Profile
from streamhawk.core.design.recovery.curve import Recovery
from streamhawk.core.model.parameters import Component, Parameters
from streamhawk.core.options import MAX_MAGNITUDE, MAX_ORDER, as_labels
from streamhawk.errors import CheckpointError

# A model that needs nothing of a later version is written in the first.
VERSION = 2
# A record keeps at most this many of a baseline's levels, and this many digits of them and of its cycle.
_RECORD_LEVELS, _RECORD_DIGITS = 48, 4

_Number = Annotated[float, msgspec.Meta(ge=-1e300, le=1e300)]
_Amount = Annotated[float, msgspec.Meta(ge=0, le=1e300)]
_Positive = Annotated[float, msgspec.Meta(gt=0, le=1e300)]
_Label = str | int | float | bool | None


@dataclass(frozen=True)
class Facts:
    """What a model says of the data behind it."""

    channels: tuple[Any, ...] | None
    n_events: int
    duration: float
    rates: Floats | None  # None for a model that was not fitted
    warnings: tuple[str, ...]


class _Component(msgspec.Struct):
    beta: Annotated[float, msgspec.Meta(ge=1e-20 / MAX_MAGNITUDE, le=1e20 * MAX_MAGNITUDE)]
    weights: Annotated[list[_Number], msgspec.Meta(min_length=1, max_length=MAX_ORDER)]
    certificate: tuple[list[list[_Number]], list[list[_Number]]] | None = None
    target: _Label = None
    source: _Label = None


class _Profile(msgspec.Struct):
    period: _Positive
    values: list[_Positive]


class _Course(msgspec.Struct):
    edges: list[_Number]
    levels: list[_Positive]
    memory: _Positive
    share: _Positive
    profiles: list[_Profile] = []
    timezone: str | None = None


class _Productivity(msgspec.Struct):
    marks: list[_Number]
    values: list[_Amount]
    shares: list[_Amount]


class _Recovery(msgspec.Struct):
    ages: list[_Positive]
    values: list[_Positive]
    mean: _Positive


class _Uncertainty(msgspec.Struct):
    baseline_variance: list[_Amount]
    covariances: list[list[list[_Number]]]


class _Model(msgspec.Struct):
    baseline: _Positive | list[_Positive]
    components: list[_Component]
    format: Annotated[int, msgspec.Meta(ge=1, le=VERSION)] = 1
    channels: list[_Label] | None = None
    n_events: Annotated[int, msgspec.Meta(ge=0, le=2**62)] = 0
    duration: _Amount = 0.0
    rate: _Amount | list[_Amount] | None = None
    warnings: list[str] = []
    uncertainty: _Uncertainty | None = None
    courses: list[_Course | None] | None = None
    productivities: list[_Productivity | None] | None = None
    recoveries: list[_Recovery | None] | None = None
    alternative: "_Model | None" = None


def weights_of(part: Component) -> Floats:
    """The paper's ``α``."""
    return part.masses * np.sqrt(part.beta / 2)


def to_values(parameters: Parameters, facts: Facts, rates: Floats, whole: bool) -> dict[str, Any]:
    """With ``whole``, add the certificates and the uncertainty, so that nothing is lost."""
    labels, components = facts.channels, []
    for part in parameters.components:
        component: dict[str, Any] = {"target": labels[part.target], "source": labels[part.source]} if labels else {}
        component |= {"beta": part.beta, "weights": weights_of(part).tolist()}
        if whole:
            component["certificate"] = [matrix.tolist() for matrix in part.certificate]
        components.append(component)
    values: dict[str, Any] = {"format": 1, "n_events": facts.n_events, "duration": facts.duration}
    if labels:
        values |= {
            "channels": list(labels),
            "rate": rates.tolist(),
            "baseline": parameters.baselines.tolist(),
            "adjacency": parameters.adjacency.tolist(),
        }
    else:
        values |= {"rate": float(rates[0]), "baseline": float(parameters.baselines[0])}
    values |= {
        "branching_ratio": parameters.radius,
        "components": components,
        "warnings": list(facts.warnings),
    }
    if whole and parameters.baseline_variances is not None:
        values["uncertainty"] = {
            "baseline_variance": parameters.baseline_variances.tolist(),
            "covariances": [parameters.covariances[link].tolist() for link in parameters.links],
        }
    parts = {
        "courses": {channel: _course_values(own, whole) for channel, own in parameters.courses.items()},
        "productivities": {channel: _fields(own) for channel, own in parameters.productivities.items()},
        "recoveries": {channel: _fields(own) for channel, own in parameters.recoveries.items()},
    }
    for name, own in parts.items():
        values |= {"format": 2, name: [own.get(channel) for channel in range(len(rates))]} if own else {}
    if whole and parameters.alternative is not None:
        # Only intervals use it, so its own baseline's course is left out.
        other = replace(parameters.alternative, courses={}, recoveries={})
        values |= {"format": 2, "alternative": to_values(other, replace(facts, warnings=()), rates, whole)}
    return values


def _fields(part: Productivity | Recovery) -> dict[str, Any]:
    return {field.name: np.asarray(getattr(part, field.name)).tolist() for field in fields(part)}


def _course_values(course: Course, whole: bool) -> dict[str, Any]:
    def listed(numbers: Floats) -> list[float]:
        return numbers.tolist() if whole else [float(f"{number:.{_RECORD_DIGITS}g}") for number in numbers]

    course = course if whole else course.coarser(_RECORD_LEVELS)
    return {
        "edges": course.edges.tolist(),
        "levels": listed(course.levels),
        "memory": course.memory,
        "share": course.share,
        "profiles": [{"period": period, "values": listed(values)} for period, values in course.cycle.profiles],
        "timezone": course.cycle.timezone,
    }


def _course(stored: _Course, recovery: Recovery | None) -> Course:
    cycle = Cycle.checked([Profile(own.period, np.array(own.values)) for own in stored.profiles], stored.timezone)
    return Course(
        np.array(stored.edges),
        np.array(stored.levels),
        cycle,
        stored.memory,
        stored.share,
        recovery.mean if recovery else 1.0,
    ).checked()


def from_values(values: Any) -> tuple[Parameters, Facts]:
    """Check everything, since a model that exists is promised to be non-negative and stable."""
    version = values.get("format") if isinstance(values, dict) else None
    if isinstance(version, int) and version > VERSION:
        raise CheckpointError(
            f"this model has format {version}, and this release reads 1 to {VERSION}: upgrade streamhawk"
        )
    try:
        plain = msgspec.to_builtins(values, enc_hook=lambda value: value.tolist())
        # Other programs write 2000 as 2000.0, or as text.
        return _build(msgspec.convert(plain, _Model, strict=False))
    except (msgspec.MsgspecError, ValueError, AttributeError, TypeError, RecursionError) as error:
        raise CheckpointError(f"this is not a valid model: {error}") from None


def _build(model: _Model) -> tuple[Parameters, Facts]:
    labels = None if model.channels is None else as_labels(model.channels)
    shape = (len(labels or [None]),)

    def per_channel(value: Any, name: str) -> Floats:
        if (array := np.array(value, np.float64, ndmin=1)).shape != shape:
            raise ValueError(f"{name} has {array.size} entries for {shape[0]} channels")
        return array

    components = []
    for part in model.components:
        if labels and not {part.target, part.source} <= set(labels):
            raise ValueError(
                f"a component links {part.source!r:.40} to {part.target!r:.40}, which are not both channels"
            )
        target, source = (labels.index(part.target), labels.index(part.source)) if labels else (0, 0)
        components.append(Component(target, source, part.beta, _certificate(part)))
    parameters = Parameters(per_channel(model.baseline, "baseline"), tuple(components))
    if not parameters.radius < 1:
        raise ValueError(f"its branching ratio is {parameters.radius:.4g}, and a stable model's is below 1")
    if model.uncertainty is not None:
        covariances = dict(zip(parameters.links, map(np.array, model.uncertainty.covariances), strict=True))
        for link, own in parameters.links.items():
            if covariances[link].shape != (sum(len(part.masses) for part in own),) * 2:
                raise ValueError("a covariance does not match its components")
        variances = per_channel(model.uncertainty.baseline_variance, "baseline_variance")
        parameters = Parameters(parameters.baselines, parameters.components, covariances, variances)

    def present(name: str) -> list[tuple[int, Any]]:
        if (listed := getattr(model, name)) is not None:
            per_channel([0.0] * len(listed), name)
        return [(channel, own) for channel, own in enumerate(listed or ()) if own]

    recoveries = {
        i: Recovery(np.array(own.ages), np.array(own.values), own.mean).checked() for i, own in present("recoveries")
    }
    parameters = replace(
        parameters,
        courses={i: _course(own, recoveries.get(i)) for i, own in present("courses")},
        productivities={
            i: Productivity(*map(np.array, (own.marks, own.values, own.shares))).checked()
            for i, own in present("productivities")
        },
        recoveries=recoveries,
    )
    if (other := model.alternative) is not None:
        if other.alternative or other.channels != model.channels or not (other.uncertainty and model.uncertainty):
            raise ValueError("its alternative does not match it")
        parameters = replace(parameters, alternative=_build(other)[0])
    rates = None if model.rate is None else per_channel(model.rate, "rate")
    return parameters, Facts(labels, model.n_events, model.duration, rates, tuple(model.warnings))


def _certificate(part: _Component) -> cone.Certificate:
    """Return the stored certificate if it proves these weights, and otherwise find one."""
    with np.errstate(over="ignore"):
        masses = np.array(part.weights) / np.sqrt(part.beta / 2)
    size, order = float(np.abs(masses).max()), len(masses)
    if size > 1e15:
        raise ValueError(f"the weights at beta {part.beta:g} are far too large for a stable model")

    def proves(certificate: cone.Certificate, tolerance: float) -> bool:
        return bool(np.abs(cone.masses_of(certificate) - masses).max() <= tolerance * size)

    if part.certificate is not None:
        first, second = (
            np.array(rows).reshape(n, n) for rows, n in zip(part.certificate, cone.sizes(order), strict=True)
        )
        symmetric = np.allclose(first, first.T) and np.allclose(second, second.T)
        if symmetric and proves((first, second), 1e-12) and proves(cone.clip((first, second)), 1e-12):
            return first, second
    if proves(certificate := cone.factorise(masses), 1e-7):
        return certificate
    first, second = sdp.solve(np.eye(order), masses / size, np.zeros((1, order)), "clarabel")
    # Printed weights are rounded, so a kernel that touches zero may dip just under it.
    if not proves(certificate := (first * size, second * size), 5e-3):
        raise ValueError(f"the weights at beta {part.beta:g} give a kernel that is negative at some lags")
    return certificate
