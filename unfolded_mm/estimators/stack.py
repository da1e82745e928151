"""What the estimators that work on a set of devices, layer by layer, have in common."""

from collections import deque
from collections.abc import Iterator

from unfolded_mm.errors import check_flag
from unfolded_mm.estimators.base import Estimate, Estimator, pilots_of, running, standard
from unfolded_mm.estimators.layer import MMLayer
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.estimators.working_set import Iterate
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.operator import Pilots

AS_A_LINE = "takes this array as a line, in the order of its antennas: unfolded_plus and angular_gamp use the positions"


class Stack(Estimator):
    """An estimator with a state after each layer or iteration."""

    ofdm = True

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
        capture = (form := standard(self, capture)).capture
        iterates = self.iterates(self.problem(capture, pilots_of(capture)))
        while True:
            with running(self, capture.R.device):  # which must not reach the caller, between the layers
                iterate = next(iterates, None)
            if iterate is None:
                return
            yield form.restored(iterate.estimate())


class MMStack(Stack):
    """One that applies ``layer`` again and again. Stacks differ in where its parameters come from."""

    def __init__(self, compile: bool = False) -> None:
        super().__init__()
        check_flag("compile", compile)
        self.layer = MMLayer(compile)
