"""Draw the README's picture: a kernel with an echo, recovered with no settings. Needs the ``plot`` extra.

python examples/picture.py docs/images/kernel.png
"""

import argparse

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import streamhawk as sh

# An event has 0.7 children on average: half follow at once, and half about two seconds later.
BRANCHING_RATIO, DELAYS = 0.7, (stats.expon(scale=0.25), stats.gamma(20, scale=0.1))


def simulate(duration: float, random: np.random.Generator) -> np.ndarray:
    generations = [random.uniform(0, duration, random.poisson(duration))]
    while len(parents := generations[-1]):
        broods = [np.repeat(parents, random.poisson(BRANCHING_RATIO / 2, len(parents))) for _ in DELAYS]
        children = np.concatenate([t + delay.rvs(len(t), random) for t, delay in zip(broods, DELAYS, strict=True)])
        generations.append(children[children < duration])
    return np.concatenate(generations)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", nargs="?", default="kernel.png")
    output = parser.parse_args().output

    model = sh.fit(simulate(6000, np.random.default_rng(1)))

    figure = Figure(figsize=(8, 2.9), layout="constrained")
    ax = model.plot(figure.subplots())
    lags = np.linspace(*ax.get_xlim(), 400)
    ax.plot(lags, BRANCHING_RATIO / 2 * sum(delay.pdf(lags) for delay in DELAYS), "k--", linewidth=1, label="truth")
    ax.set(xlabel="seconds after an event", ylabel="added events per second")
    ax.set_title(f"{model.n_events:,} events, one pass, no settings", size="medium")
    ax.legend(frameon=False)
    figure.savefig(output, dpi=160)
    print(f"{model}\nwrote {output}")


if __name__ == "__main__":
    main()
