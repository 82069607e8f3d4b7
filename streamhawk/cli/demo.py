"""``streamhawk demo``."""

import argparse
from collections.abc import Iterator
from typing import TYPE_CHECKING

from streamhawk.cli import explain_slow_start
from streamhawk.errors import InputError

if TYPE_CHECKING:
    from streamhawk.api.models import HawkesModel

_COUNTS = [250 * 2**doubling for doubling in range(11)]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=1, metavar="N", help="draw other events (default: 1)")


def run(args: argparse.Namespace) -> None:
    if args.seed < 0:
        raise InputError(f"--seed {args.seed} must not be negative")

    from streamhawk.views.convergence import show_convergence

    explain_slow_start()
    truth = example_model()
    show_convergence(truth, _estimates(truth, args.seed))


def example_model() -> "HawkesModel":
    """The process of the demo, which ``simulate`` also draws from by default."""
    from streamhawk.api.models import HawkesModel

    return HawkesModel.exponential(1.0, [0.3, 0.3, 0.2], [2, 6, 16])


def _estimates(truth: "HawkesModel", seed: int) -> Iterator["HawkesModel"]:
    """Yield the model of one live identifier, each time that its stream has doubled."""
    from streamhawk.api.identifier import HawkesIdentifier

    times = truth.simulate(1.2 * _COUNTS[-1] / truth.rate, seed)
    live = HawkesIdentifier(solve_every=None)
    for count in _COUNTS:
        live.update_many(times[live.n_events : count])
        yield live.solve()
