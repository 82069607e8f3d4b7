"""The simulation study of Rong and Nair: Laguerre functions against Erlang densities, with and without constraints.

python examples/reproduce_paper.py [--quick | --full] [--out FOLDER]

It prints the condition numbers, error covariances and solve times beside the paper's, and draws its two figures (with
the plot extra). The quick mode, which is the default, takes seconds and is noisy. docs/paper.md has the full results.
"""

import argparse
import time
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy import linalg, optimize, special, stats

import streamhawk as sh

MASSES, RATES, MEAN_RATE = np.array([0.3, 0.3, 0.2]), np.array([2.0, 6.0, 16.0]), 5.0
TRUTH = sh.HawkesModel.exponential(1.0, MASSES, RATES)
DURATIONS, ORDERS, BETAS, BOUND = (50, 100, 200, 400, 800), (5, 10, 15, 20, 25), (5.0, 1.0), 0.999
BASES = ("Laguerre", "Erlang")


def observe(seed: int, beta: float, order: int) -> Iterator[sh.HawkesIdentifier]:
    """Stream one trajectory, and stop at each of the durations."""
    times = TRUTH.simulate(DURATIONS[-1], seed)
    live = sh.HawkesIdentifier(beta=beta, order=order, loss="least-squares", start=0, solve_every=None)
    for duration, part in zip(DURATIONS, np.split(times, np.searchsorted(times, DURATIONS[:-1])), strict=True):
        live.update_many(part)
        live.advance(duration)
        yield live


def to_erlang(beta: float, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The paper's L, with g = L h, and its exact inverse."""
    i, j = np.indices((order, order))
    pascal, scale = special.comb(i, j), np.sqrt(beta / 2)
    return pascal * scale / 2.0**i, pascal * (-1.0) ** (i - j) * 2.0**j / scale


def erlang_densities(lags: np.ndarray, beta: float, order: int) -> np.ndarray:
    return stats.gamma.pdf(lags, np.arange(1, order + 1)[:, None], scale=1 / beta)


def limits(beta: float, order: int) -> np.ndarray:
    """The Laguerre weights to which least squares converges, from Bartlett's spectrum C = Λ / |1 − φ(jω)|².

    They solve R α = s, with R = ∫ h C hᴴ dω and s = ∫ h C φ* dω, here on the circle ω = β tan(θ/2).
    """
    angles = np.pi * ((np.arange(4096) + 0.5) / 2048 - 1)
    s = 1j * beta * np.tan(angles / 2)
    basis = np.sqrt(2 * beta) / (beta + s) * np.exp(-1j * np.arange(order)[:, None] * angles)
    kernel = MASSES * RATES @ (1 / (RATES[:, None] + s))
    weighted = basis * MEAN_RATE / np.abs(1 - kernel) ** 2 / np.cos(angles / 2) ** 2
    return np.linalg.solve((weighted @ basis.conj().T).real, (weighted @ kernel.conj()).real)


def unconstrained(runs: int, beta: float = 5.0) -> None:
    """One pass at the highest order serves them all, since a lower order's statistics are a prefix."""
    top, lags = ORDERS[-1], np.linspace(0, np.sqrt(150 / beta), 600) ** 2
    forward, backward = to_erlang(beta, top)
    drift = beta * (np.eye(top, k=-1) - np.eye(top))
    signs = np.array([(-1) ** j * special.eval_laguerre(j, 2 * beta * lags) for j in range(top)])
    best = {order: limits(beta, order) for order in ORDERS}
    conditions, lowest = np.empty((2, len(ORDERS), 2, runs, len(DURATIONS)))
    negative, unstable = np.empty((2, len(ORDERS), runs, len(DURATIONS)))
    errors = np.zeros((len(ORDERS), 2, runs, top))
    for run in range(runs):
        for stop, live in enumerate(observe(run, beta, top)):
            sums = live.statistics
            erlang_gram = linalg.solve_continuous_lyapunov(drift, -forward @ sums.lyapunov_rhs @ forward.T)
            for row, order in enumerate(ORDERS):
                problems = [
                    (sums.gram, sums.cross, best[order]),
                    (erlang_gram, forward @ sums.cross, backward[:order, :order].T @ best[order]),
                ]
                for basis, (gram, cross, limit) in enumerate(problems):
                    values, vectors = np.linalg.eigh(gram[:order, :order])
                    conditions[row, basis, run, stop] = np.abs(values).max() / np.abs(values).min()
                    lowest[row, basis, run, stop] = values[0]
                    weights = vectors @ (cross[:order] @ vectors / values)
                    errors[row, basis, run, :order] = weights - limit
                    if basis == 0:
                        negative[row, run, stop] = (weights @ signs[:order]).min() < 0
                        unstable[row, run, stop] = weights.sum() * np.sqrt(2 / beta) >= 1
    norms = np.linalg.norm(DURATIONS[-1] * errors.swapaxes(2, 3) @ errors / runs, axis=(2, 3))
    print(f"Unconstrained least squares, beta 5, {runs} trajectories")
    table(
        ("Laguerre: worst condition number", conditions[:, 0].max(axis=(1, 2)), "106.7 over all orders"),
        ("Laguerre: % indefinite", 100 * (lowest[:, 0] <= 0).mean(axis=(1, 2)), "0"),
        ("Erlang: best condition number", conditions[:, 1].min(axis=(1, 2)), "4e3 at 5, 6e16 at 25"),
        ("Erlang: % indefinite", 100 * (lowest[:, 1] <= 0).mean(axis=(1, 2)), "0 to 15, 50 at 20, 67 at 25"),
        ("Laguerre: norm of error covariance", norms[:, 0], "3.6 at 5, 7.0 at 25"),
        ("Erlang: norm of error covariance", norms[:, 1], "1.1e3 at 5, 2.8e17 at 20"),
        ("% of kernels negative somewhere", 100 * negative.mean(axis=(1, 2)), "nearly 100 above 10"),
        ("% of estimates unstable", 100 * unstable.mean(axis=(1, 2)), "rises with the order"),
    )


def erlang_weights(gram: np.ndarray, cross: np.ndarray, forward: np.ndarray) -> np.ndarray:
    """Minimise ½αᵀLRLᵀα − αᵀLs over α ≥ 0 and Σα ≤ BOUND, through a factor of the well-conditioned R."""
    factor = np.linalg.cholesky(gram)
    design, wanted = (forward @ factor).T, np.linalg.solve(factor, cross)
    weights = optimize.nnls(design, wanted, maxiter=1000)[0]
    if weights.sum() > BOUND:  # The bound binds, so a heavy row makes it an equation.
        weights = optimize.nnls(np.r_[design, np.full((1, len(cross)), 1e6)], np.r_[wanted, 1e6 * BOUND])[0]
    return weights


def constrained(runs: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights at beta 5 and order 5, and the median errors, by (beta, order,) basis and duration."""
    errors, seconds = np.empty((2, len(BETAS), len(ORDERS), 2, runs, len(DURATIONS)))
    weights = np.empty((2, runs, len(DURATIONS), ORDERS[0]))
    nodes, widths = special.roots_legendre(400)
    for column, row in np.ndindex(len(BETAS), len(ORDERS)):
        beta, order = BETAS[column], ORDERS[row]
        lags, forward = (nodes + 1) * 25 / beta, to_erlang(beta, order)[0]
        densities, truth = erlang_densities(lags, beta, order), TRUTH.kernel(lags)
        for run in range(runs):
            for stop, live in enumerate(observe(run, beta, order)):
                sums, start = live.statistics, time.process_time()
                model, middle = live.solve(), time.process_time()
                erlang = erlang_weights(sums.gram, sums.cross, forward)
                seconds[column, row, :, run, stop] = middle - start, time.process_time() - middle
                misses = np.array([model.kernel(lags), erlang @ densities]) - truth
                errors[column, row, :, run, stop] = misses**2 @ widths * 25 / beta
                if column == row == 0:
                    weights[:, run, stop] = model.components[0].weights, erlang
    medians, milliseconds = np.median(errors, axis=3), 1e3 * np.median(seconds[0], axis=(2, 3))
    print(f"\nConstrained least squares, {runs} trajectories: median squared error of the kernel, and solve times")
    claims = {(0, 0, 0): "least at 5", (0, 0, 4): "least at 5", (1, 0, 0): "least at 15", (1, 0, 4): "least at 25"}
    table(
        *(
            (
                f"{BASES[basis]}: beta {BETAS[column]:g}, T = {DURATIONS[stop]}",
                medians[column, :, basis, stop],
                claims.get((column, basis, stop), "the same at every order"),
            )
            for column, basis in np.ndindex(2, 2)
            for stop in (0, 4)
        ),
        ("Laguerre: ms for one solve", milliseconds[:, 0], "210 at 5, 350 at 25"),
        ("Erlang: ms for one solve", milliseconds[:, 1], "150"),
    )
    return weights, medians


def table(*rows: tuple[str, np.ndarray, str]) -> None:
    print(f"{'order':36}{''.join(f'{order:10}' for order in ORDERS)}   the paper")
    for name, values, claim in rows:
        print(f"{name:36}{''.join(f'{value:10.3g}' for value in values)}   {claim}")


def draw(weights: np.ndarray, errors: np.ndarray, folder: Path) -> None:
    from matplotlib.figure import Figure

    quantiles, medians = Figure((9, 3.6), layout="constrained"), Figure((9, 3.6), layout="constrained")
    for basis, ax in enumerate(quantiles.subplots(1, 2)):
        for j, (low, middle, high) in enumerate(
            np.quantile(weights[basis], [0.1, 0.5, 0.9], axis=0).transpose(2, 0, 1)
        ):
            ax.plot(DURATIONS, middle, "o-", label=f"weight {j}")
            ax.fill_between(DURATIONS, low, high, alpha=0.15)
        ax.set(title=f"{BASES[basis]}: median and 10 to 90 %", ylabel="weight")
    for column, ax in enumerate(medians.subplots(1, 2)):
        for row, order in enumerate(ORDERS):
            ax.semilogy(DURATIONS, errors[column, row, 0], f"C{row}o-", label=f"order {order}")
            ax.semilogy(DURATIONS, errors[column, row, 1], f"C{row}--")
        ax.set(title=f"β = {BETAS[column]:g}: Laguerre solid, Erlang dashed", ylabel="median squared error")
    folder.mkdir(parents=True, exist_ok=True)
    for figure, name in ((quantiles, "paper_weights.png"), (medians, "paper_errors.png")):
        for ax in figure.axes:
            ax.set(xscale="log", xlabel="T")
            ax.set_xticks(DURATIONS, map(str, DURATIONS))
            ax.set_xticks([], minor=True)
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
        figure.savefig(folder / name, dpi=100)
        print(f"Wrote {folder / name}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", dest="runs", action="store_const", const=(100, 8), help="100 and 8 trajectories")
    parser.add_argument("--full", dest="runs", action="store_const", const=(1000, 1000), help="1,000, as in the paper")
    parser.add_argument("--runs", type=int, nargs=2, metavar=("FREE", "CONSTRAINED"), help="any other numbers")
    parser.add_argument("--out", type=Path, default=Path(), metavar="FOLDER", help="where to put the figures")
    args = parser.parse_args()
    free, bound = args.runs or (100, 8)
    if min(free, bound) < 1:
        parser.error("--runs needs at least one trajectory of each kind")
    unconstrained(free)
    weights, errors = constrained(bound)
    if find_spec("matplotlib"):
        draw(weights, errors, args.out)
    else:
        print('The figures need the plot extra: pip install ".[plot]"')


if __name__ == "__main__":
    main()
