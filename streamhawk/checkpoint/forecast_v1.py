"""The classes that a forecast pickled by release 0.1 names. Each builds today's object from the old fields."""

from typing import Any

from streamhawk.checkpoint import migration, v1
from streamhawk.checkpoint.conversion import restore_predictor
from streamhawk.core.model import parameters, predictor

Block, Ladder = parameters.Component, v1.Ladder


class Parameters(parameters.Parameters):
    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__init__(state["baselines"], state["blocks"], state["covariances"], state["baseline_variances"])


def Predictor(*fields: Any) -> predictor.Predictor:
    stored = v1.Predictor(*fields)
    return restore_predictor(migration.predictor_from_v1(stored), stored.ladder.channels)
