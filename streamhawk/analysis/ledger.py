"""One alarm for each episode, however many tests see it. An episode ends when the last of its tests has closed."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

#: The kinds that stay open, the gravest first. A ``change`` is over as soon as it is told.
OPEN_KINDS = ("silence", "instability", "burst")
#: Ended episodes wait to be collected. With nobody to do so, only so many are kept.
MOST_ENDED = 64

#: The name of a test, and its channel or −1.
Test = tuple[str, int]


class Finding(NamedTuple):
    """What was seen from ``start`` to ``time``."""

    time: float
    kind: str
    channel: int  # −1 for all of them
    start: float
    observed: float
    expected: float
    ratio: float = 0.0  # the branching ratio of an instability

    def updated(self, later: "Finding") -> "Finding":
        return self._replace(time=max(later.time, self.start), observed=later.observed, expected=later.expected)


@dataclass(slots=True)
class Episode:
    finding: Finding
    tests: list[Test]  # that are still open. The first gives the figures


@dataclass(slots=True)
class Ledger:
    open: list[Episode] = field(default_factory=list)
    told: list[Finding] = field(default_factory=list)  # alarms that nobody has collected yet
    ended: list[Finding] = field(default_factory=list)
    spans: list[tuple[float, float]] = field(default_factory=list)  # of ended incidents that the counts still hold

    @property
    def tests(self) -> list[Test]:
        return [test for episode in self.open for test in episode.tests]

    @property
    def status(self) -> str | None:
        kinds = {episode.finding.kind for episode in self.open}
        return next((kind for kind in OPEN_KINDS if kind in kinds), None)

    def copy(self) -> "Ledger":
        """Return a twin with nothing to collect."""
        return Ledger([Episode(own.finding, own.tests.copy()) for own in self.open], spans=self.spans.copy())

    def enter(self, opened: Mapping[Test, Finding], closed: Mapping[Test, Finding]) -> None:
        """Take the present findings of tests that are open, and the last of tests that are not."""
        known = self.tests
        for test, finding in opened.items():
            if test in known:
                continue
            if (episode := self._same(test, finding)) is None:
                self.open.append(episode := Episode(finding, []))
                self.told.append(finding)
            episode.tests.append(test)
        for episode in self.open.copy():
            if lead := opened.get(episode.tests[0]) or closed.get(episode.tests[0]):
                episode.finding = episode.finding.updated(lead)
            episode.tests = [test for test in episode.tests if test not in closed]
            if not episode.tests:
                self.open.remove(episode)
                self._end(episode.finding)

    def _same(self, test: Test, finding: Finding) -> Episode | None:
        """A burst spreads from channel to channel, and is part of any cascade. Each channel has its own silence."""
        for episode in self.open:
            own = episode.finding
            is_apart = own.channel != finding.channel and min(own.channel, finding.channel) >= 0
            if own.kind == finding.kind and not (is_apart and own.kind == "silence"):
                return episode
            # The children that a burst should have had in another channel, and did not, are no news.
            if (test[0] == "fewer" and own.kind == "burst" and is_apart) or (
                finding.kind == "burst" and ("cascade", -1) in episode.tests
            ):
                return episode
        return None

    def change(self, finding: Finding) -> None:
        """Tell of a lasting change. Whatever led to it is over, unless that is an instability."""
        self.end_all(finding.time, but="instability")
        self.told.append(finding)
        self._end(finding)

    def end_all(self, time: float, but: str = "") -> None:
        for episode in [episode for episode in self.open if episode.finding.kind != but]:
            self.open.remove(episode)
            self._end(episode.finding._replace(time=max(time, episode.finding.start)))

    def _end(self, finding: Finding) -> None:
        self.ended = [*self.ended[1 - MOST_ENDED :], finding]
        if finding.kind in ("burst", "silence"):
            self.spans = [*self.spans[1 - MOST_ENDED :], (finding.start, finding.time)]
