"""The service in this process, on a scripted source, so that crashes and failures come at chosen moments."""

import json
import threading
from dataclasses import replace

import numpy as np

from streamhawk.formats.options import ReadOptions
from streamhawk.keyed.recipe import Recipe
from streamhawk.live.batch import Batch
from streamhawk.live.incidents import Incidents
from streamhawk.live.outputs.board import Board
from streamhawk.live.service.keys import WATCH_LIMITS
from streamhawk.live.service.loop import Service, Settings
from streamhawk.live.service.output import Output
from streamhawk.live.sources.base import MessageOptions, Source

OPTIONS = {"beta": 4.0, "order": 3}


class Script(Source):
    """Hands over each step's messages and waits until they are stored. A callable step is called."""

    is_live = False

    def __init__(self, steps, mark=None):
        super().__init__("script", MessageOptions(read=ReadOptions(mark=mark)), Incidents())
        self.steps, self.after_gap = steps, False

    def read(self):
        for step in self.steps:
            if callable(step):
                step()
                continue
            stored = threading.Event()
            self.decoder.add(json.dumps(message).encode() for message in step)
            self.hand_over(Batch(on_stored=[stored.set]))
            while not (stored.wait(0.1) or self.stopping):
                pass


class Run(Output):
    """With ``crash``, the service leaves as if killed: no last models, and no snapshots."""

    def __init__(
        self, steps=(), *, state=None, options=OPTIONS, crash=False, live=False, mark=None, every=1e9, **limits
    ):
        self.models, self.alarms, self.ends = {}, [], []
        recipe = Recipe(options, on_change="continue")
        settings = Settings(recipe=recipe, limits=replace(WATCH_LIMITS, **limits), state=state, every=every)
        source = Script(steps(self) if callable(steps) else steps, mark)
        source.is_live, self.incidents, self.counts = live, source.incidents, source.incidents.counts
        self.board = Board(source, with_curves=True)
        self.service = service = Service(source, settings, [self, self.board])
        if crash:
            source.steps = [*source.steps, lambda: service.stop(last_models=False)]
        service.run()

    def open(self, keys):
        self.keys = keys

    def model(self, key, record, model):
        self.models[key] = json.loads(record)

    def alarm(self, key, record, alarm):
        self.alarms.append(json.loads(record))

    def end(self, key, record):
        self.ends.append(json.loads(record))


def batches(times, count, **fields):
    return [[{"t": piece.tolist(), **fields}] for piece in np.array_split(times, count)]


def draw_events(count, seed=0, branching=0.5):
    """Draw a Hawkes stream by its branching structure, with none of the product's code."""
    random = np.random.default_rng(seed)
    generation = np.cumsum(random.exponential(1.0, count))
    times = [generation]
    while len(generation):
        parents = np.repeat(generation, random.poisson(branching, len(generation)))
        times.append(generation := parents + random.exponential(0.25, len(parents)))
    return np.sort(np.concatenate(times))[:count]
