"""Who excites whom? Fit a network, and check on held-out events that its links between channels are worth having.

python examples/network.py trades.csv side    # a file, and its column of channels
python examples/network.py                    # a simulated network
"""

import argparse

import numpy as np

import streamhawk as sh

# (from, to, children of one event, mean delay)
LINKS = [
    ("web", "web", 0.3, 0.5),
    ("web", "api", 1.2, 0.05),
    ("api", "database", 0.6, 0.02),
    ("database", "api", 0.2, 1.0),
]
BASELINES = {"web": 1.0, "api": 0.2, "database": 0.3, "backup": 0.5}


def simulate() -> tuple[np.ndarray, np.ndarray]:
    # An exponential kernel is a Laguerre component with one weight.
    components = [
        {"source": source, "target": target, "beta": 1 / delay, "weights": [children / np.sqrt(2 * delay)]}
        for source, target, children, delay in LINKS
    ]
    values = {"channels": list(BASELINES), "baseline": list(BASELINES.values()), "components": components}
    print("Simulated:", ", ".join(f"{source} -> {target} {children}" for source, target, children, _ in LINKS))
    return sh.NetworkModel.from_dict(values).simulate(4000, seed=1)


def compare(times: np.ndarray, channels: np.ndarray) -> None:
    split, end = times[int(0.7 * len(times))], times[-1]
    early = times <= split
    names, counts = np.unique(channels[early], return_counts=True)
    known = np.isin(channels, names[counts > 1])
    times, channels, early = times[known], channels[known], early[known]

    network = sh.fit(times[early], channels=channels[early], start=0, end=split)
    low, high = network.adjacency_interval()
    print(f"{network.n_events:,} events, spectral radius {network.branching_ratio:.3f}")
    for i, j in np.argwhere(network.adjacency):
        link = f"{network.channels[j]!r} -> {network.channels[i]!r}"
        print(f"  {link:<28} {network.adjacency[i, j]:.3f}  ({low[i, j]:.3f} to {high[i, j]:.3f})")

    together, apart = network.log_likelihood(times, channels, start=split, end=end), 0.0
    for name in network.channels:
        own = channels == name
        apart += sh.fit(times[own & early], start=0, end=split).log_likelihood(times[own], start=split, end=end)
    print(f"Held-out log-likelihood per event, above independent fits: {(together - apart) / (~early).sum():+.4f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file", nargs="?")
    parser.add_argument("channel", nargs="?")
    args = parser.parse_args()
    if args.file is None:
        compare(*simulate())
        return
    if args.channel is None:
        parser.error("name the column of channels after the file")
    try:
        events = sh.read_events(args.file, channel=args.channel)
        # The exact likelihood takes equal stamps as simultaneous, so spread them over the clock's tick first.
        gaps = np.diff(events.times)
        tick = gaps[gaps > 0].min() if gaps.any() and not gaps.all() else 0.0
        times = events.times + np.random.default_rng(0).uniform(0, tick, len(events))
        order = np.argsort(times)
        compare(times[order], events.channels[order])
    except sh.StreamhawkError as error:
        parser.exit(2, f"error: {error}\n")


if __name__ == "__main__":
    main()
