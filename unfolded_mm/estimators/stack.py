"""What the classic and the unfolded stacks of MM layers share."""

from collections import deque
from collections.abc import Iterator

from unfolded_mm.errors import check_flag
from unfolded_mm.estimators.base import Estimate, Estimator, pilots_of
from unfolded_mm.estimators.layer import MMLayer
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.estimators.working_set import Iterate
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.operator import Pilots


class MMStack(Estimator):
    """An estimator that applies ``layer`` again and again. Stacks differ in where its parameters come from."""

    ofdm = True

    def __init__(self, compile: bool = False) -> None:
        super().__init__()
        check_flag("compile", compile)
        self.layer = MMLayer(compile)

    def problem(self, capture: Capture, pilots: Pilots) -> Problem:
        raise NotImplementedError

    def iterates(self, problem: Problem) -> Iterator[Iterate]:
        """The state after each layer. The last one carries the final verdict on activity."""
        raise NotImplementedError

    def last_iterate(self, capture: Capture, pilots: Pilots) -> Iterate:
        return deque(self.iterates(self.problem(capture, pilots)), maxlen=1)[0]

    def solve(self, capture: Capture, pilots: Pilots) -> Estimate:
        return self.last_iterate(capture, pilots).estimate()

    def trace(self, capture: Capture) -> Iterator[Estimate]:
        self.check_waveform(capture)
        for iterate in self.iterates(self.problem(capture, pilots_of(capture))):
            yield iterate.estimate()
