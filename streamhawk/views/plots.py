"""``model.plot()``, with matplotlib."""

import textwrap
from typing import Any

import numpy as np

from streamhawk.api.models import HawkesModel, NetworkModel
from streamhawk.errors import InputError, MissingExtraError
from streamhawk.views.curves import model_curves
from streamhawk.views.text import labels, number, ratio

# A larger network is drawn as its adjacency matrix, since the panels of a grid would be too small to read.
_LARGEST_GRID = 10


def plot_model(model: Any, ax: Any = None) -> Any:
    """Draw a model, and return the axes that were used.

    One stream gives its kernel with a 95 % band. A network gives a grid of kernels, on a new figure or on a square
    array of axes; on a single axes, or past ten channels, it gives its adjacency matrix.
    """
    try:
        from matplotlib.axes import Axes
    except ImportError:
        raise MissingExtraError._needed_for("plot()", "plot") from None

    size = len(model.channels) if isinstance(model, NetworkModel) else 1
    if ax is None:
        ax = _new_axes(size if size <= _LARGEST_GRID else 1)
    axes = np.array(ax, object)
    if axes.size not in (1, size**2) or not all(isinstance(each, Axes) for each in axes.flat):
        grid = f", or a {size}x{size} array of them" * (size > 1)
        raise InputError(f"ax must be a matplotlib Axes{grid}, not {ax!r:.80}")
    if isinstance(model, HawkesModel):
        _draw_stream(model, axes.flat[0])
    elif axes.size == size**2:
        _draw_grid(model, axes.reshape(size, size))
    else:
        _draw_adjacency(model, axes.flat[0])
    return ax


def _new_axes(size: int) -> Any:
    from matplotlib import pyplot

    inches = (6.4, 4.0) if size == 1 else (3 + 1.5 * size, 2 + 1.05 * size)
    return pyplot.subplots(size, size, figsize=inches, sharex=True, layout="constrained")[1]


def _literal_names(model: NetworkModel, width: int = 1000) -> list[str]:
    """Between two bare dollar signs, matplotlib would read mathematics."""
    return [textwrap.fill(name, width).replace("$", r"\$") for name in labels(model.channels, 27)]


def _draw_kernel(ax: Any, kernel: dict[str, Any], curve: dict[str, Any] | None) -> None:
    shown = slice(int(kernel["log"]), None)
    lags = kernel["lags"][shown]
    ax.spines[["top", "right"]].set_visible(False)
    if kernel["log"]:
        ax.set_xscale("log")
    ax.set_xlim(lags[0], lags[-1])
    if curve is None:
        ax.plot(lags, np.zeros_like(lags), color="0.75")
        ax.set(ylim=(-0.02, 1), yticks=[])
        return
    value, low, high = (curve[name][shown] for name in ("value", "low", "high"))
    (line,) = ax.plot(lags, value, label="kernel")
    if (high > low).any():
        ax.fill_between(lags, low, high, color=line.get_color(), alpha=0.2, linewidth=0, label="95% band")
    if kernel["log"]:
        ax.set(yscale="log", ylim=(curve["floor"], 3 * value.max()))
    else:
        ax.set_ylim(0, 1.05 * min(high.max(), 2 * value.max()))


def _draw_stream(model: HawkesModel, ax: Any) -> None:
    kernel = model_curves(model)["kernel"]
    _draw_kernel(ax, kernel, next(iter(kernel["curves"]), None))
    title = f"baseline {number(model.baseline)}, branching ratio {ratio(model.branching_ratio)}"
    ax.set(xlabel="lag after an event", ylabel="added rate", title=title)
    if kernel["curves"]:
        ax.legend(frameon=False)


def _draw_grid(model: NetworkModel, axes: np.ndarray) -> None:
    kernel, names = model_curves(model)["kernel"], model.channels
    curves = {(curve["target"], curve["source"]): curve for curve in kernel["curves"]}
    for (i, j), ax in np.ndenumerate(axes):
        _draw_kernel(ax, kernel, curve := curves.get((names[i], names[j])))
        ax.tick_params(labelsize="small")
        if curve:
            ax.text(0.97, 0.95, ratio(curve["mass"]), transform=ax.transAxes, ha="right", va="top", size="small")
    for top, left, bottom, name in zip(axes[0], axes[:, 0], axes[-1], _literal_names(model, 14), strict=True):
        top.set_title(f"from {name}", size="medium")
        left.set_ylabel(f"to {name}", rotation=0, ha="right", va="center")
        bottom.set_xlabel("lag")


def _draw_adjacency(model: NetworkModel, ax: Any) -> None:
    names = _literal_names(model)
    image = ax.imshow(np.ma.masked_equal(model.adjacency, 0), cmap="viridis", vmin=0, vmax=model.adjacency.max() or 1)
    size = min(10, 180 / len(names))
    ax.set_xticks(range(len(names)), names, rotation=90, size=size)
    ax.set_yticks(range(len(names)), names, size=size)
    ax.set(xlabel="from", ylabel="to", title=f"branching ratio {ratio(model.branching_ratio)}")
    ax.figure.colorbar(image, ax=ax, label="events triggered by one event")
