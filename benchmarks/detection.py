"""How soon a monitor with no settings tells of known faults, and how often it speaks when there is none.

python benchmarks/detection.py heartbeat|sensor|surge|cascade|rough ... [--runs 10] [--seed 0]
python benchmarks/detection.py --flights FILE

FILE is an .npz whose `minutes` has the departures from New York in 2013, as local minutes since 1970. The other streams
come from the simulators of the tests. Nothing here is timed.
"""

import argparse
import sys
from pathlib import Path

import numpy as np

import streamhawk as sh
from streamhawk.api.alarm import Alarm

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests import truth
from tests.analysis import feeds
from tests.analysis.feeds import DAY, HOUR, MONDAY

# Over a fifth of the flights were cancelled on these days.
STORMS = ("2013-02-08", "2013-02-09", "2013-05-23", "2013-12-10")


def monitor() -> sh.Monitor:
    return sh.Monitor(sh.HawkesIdentifier(solve_every=None))


def first(alarms: list[Alarm], since: float, kind: str) -> float:
    """The time from `since` to the first alarm of a kind."""
    return min((alarm.time - since for alarm in alarms if alarm.kind == kind and alarm.time > since), default=np.inf)


def after_switch(kernel: truth.Kernel, then: truth.Process, seeds: range, kind: str) -> np.ndarray:
    """The time to an alarm of a kind in each run, once a stream with this kernel and the baseline 1 has changed."""
    streams = (feeds.switched(then, seed, first=truth.Process(1.0, kernel)) for seed in seeds)
    return np.array([first(monitor().update_many(times), 2000, kind) for times in streams])


def heartbeat(seeds: range) -> None:
    print("A heartbeat every 60 s that stops. Target: told within 3 beats, once 30 have been seen")
    for jitter in (0.0, 0.5, 5.0):
        delays, false = [], 0
        for beats in (30, 300, 10_000):
            for seed in seeds[: 2 if beats > 1000 else None]:
                live, times = monitor(), feeds.heartbeat(beats, seed, jitter=jitter)
                false += len(live.update_many(times[:-1]))
                delays.append(first(feeds.watch(live, times[-1:], 6.0, times[-1] + 600), times[-1], "silence") / 60)
        print(f"  jitter {jitter} s: told after at most {max(delays):.1f} beats; {false} false alarms", flush=True)


def sensor(seeds: range) -> None:
    print("12 events an hour from 8:00 to 18:00, until it dies. Target: told within 4 active hours, and never at night")
    for days in (3, 7, 21):
        delays, false, nightly = [], 0, 0
        for seed in seeds:
            death = MONDAY + days * DAY + np.random.default_rng(seed).uniform(8, 18) * HOUR
            times = feeds.day_sensor(days + 1, seed)
            alarms = feeds.watch(monitor(), times[times < death], 900.0, death + 2 * DAY)
            false += sum(alarm.time < death for alarm in alarms)
            nightly += sum(not 8 <= alarm.time % DAY / HOUR <= 18 for alarm in alarms)
            hours = np.arange(death, death + min(first(alarms, death, "silence"), 9 * DAY), 60.0) % DAY / HOUR
            delays.append(np.sum((hours >= 8) & (hours < 18)) / 60)
        print(
            f"  after {days:2} days: told after {np.median(delays):.1f} active hours, at most {max(delays):.1f}; "
            f"{false} false alarms; {nightly} alarms at night",
            flush=True,
        )


def surge(seeds: range) -> None:
    print("2 events/s with a ratio of 0.5, then three times as many. Target: told after a median of at most 25 s")
    for rate in (5.0, 1.0):
        kernel = truth.exponential(0.5, rate)
        delays = after_switch(kernel, truth.Process(3.0, kernel), seeds, "burst")
        print(f"  kernel of {1 / rate} s: median {np.median(delays):.1f} s, at most {max(delays):.1f} s", flush=True)


def cascade(seeds: range) -> None:
    print("The same stream, until its ratio jumps to 0.98. Target: `instability` within 200 s in 8 runs of 10")
    for rate in (5.0, 2.0, 1.0):
        kernel = truth.exponential(0.5, rate)
        delays = after_switch(kernel, truth.Process(1.0, kernel.with_mass(0.98)), seeds, "instability")
        false = np.isfinite(after_switch(kernel, truth.Process(20.0, kernel), seeds, "instability")).sum()
        print(
            f"  kernel of {1 / rate} s: {np.isfinite(delays).sum()} of {len(seeds)}, after a median of "
            f"{np.median(delays):.0f} s; {false} when the baseline rises twentyfold instead",
            flush=True,
        )


def rough(seeds: range) -> None:
    print("Eight weeks of a rough feed. Target: 85 % of the incidents found, and at most 4 other alarms in a run")
    for per_hour in (60.0, 300.0):
        found, others = [], []
        for seed in seeds:
            times, incidents = feeds.rough_feed(seed, per_hour=per_hour)
            hits, outside = feeds.judge(monitor().update_many(times), incidents)
            found, others = [*found, *hits], [*others, len(outside)]
        print(
            f"  {per_hour:.0f} events an hour: {np.mean(found):.0%} of {len(found)} found; "
            f"{np.mean(others):.1f} other alarms in a run, at most {max(others)}",
            flush=True,
        )


def flights(path: str) -> None:
    print("A year of departures. Target: 3 of the 4 days of mass cancellations, and at most 25 alarms")
    alarms = monitor().update_many(np.load(path)["minutes"].astype("i8").astype("M8[m]"))
    days = {str(alarm.time)[:10] for alarm in alarms}
    print(f"  {len(days.intersection(STORMS))} of the days; {len(alarms)} alarms")
    for alarm in alarms:
        print(f"    {str(alarm.time)[:16]}  {alarm.message}")


def main() -> None:
    parts = {part.__name__: part for part in (heartbeat, sensor, surge, cascade, rough)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}")
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0, help="of the first run")
    parser.add_argument("--flights", metavar="FILE")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}")
    for name in arguments.parts or ([] if arguments.flights else parts):
        parts[name](range(arguments.seed, arguments.seed + arguments.runs))
    if arguments.flights:
        flights(arguments.flights)


if __name__ == "__main__":
    main()
