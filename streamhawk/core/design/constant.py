"""The constant baseline."""

from collections.abc import Callable

from streamhawk.core.design.baseline import Baseline, Batch, Column, Excitation
from streamhawk.core.options import Options


class Constant(Baseline):
    """A column of ones. Every stream has it."""

    name = "constant"

    @classmethod
    def applies(cls, options: Options) -> bool:
        return True

    def meet(self, batch: Batch) -> Callable[[Excitation], Column]:
        return lambda _: Column(1.0, batch.duration, self)

    def course(self, share: float, mean: float) -> None:
        return None
