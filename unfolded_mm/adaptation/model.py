"""What is assumed of the receiver, the devices and the site, beyond what a capture states."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from unfolded_mm.checking.fit import Fit
from unfolded_mm.estimators.base import Estimate
from unfolded_mm.system.capture import Capture


class Hypothesis:
    """One way in which a capture may differ from what it states. Its parameters are one tensor, its value.

    Attributes:
        kind: what ``adapt`` calls it.
        field: the name under which a ``Capture`` states it and an ``Estimate`` reports it, if they do.
        order: its place in the search. One that can imitate others comes after them.
        sigmas: the standard errors by which it has to raise the judge's score.
        per_frame: whether the value has a frame axis. Zero then stands for a frame that has no such impairment.
        is_prior: whether it describes the channels, so that it competes with the estimator's own prior.
        adds_devices: whether it does. Their pilots are fitted to the whole pilot, and can imitate any other signal.
        covers: whether it can hide a mistake in the capture, which is then checked without it.
        replaces: the hypothesis that it takes in, if any.
    """

    kind: str
    order: int
    field = ""
    sigmas = 2
    per_frame = is_prior = adds_devices = covers = False
    replaces: "Hypothesis | None" = None

    def possible(self, capture: Capture) -> bool:
        """What a capture states is not looked for."""
        return getattr(capture, self.field, None) is None

    def screen(self, fit: Fit) -> bool:
        """Whether it is worth a trial. This is all that a sound capture pays for, and a false alarm costs only time."""
        raise NotImplementedError

    def propose(self, fit: Fit, model: "ChannelModel") -> Tensor | None:
        """A better value than any in the ``model`` with which ``fit`` was made. It need not be right."""
        raise NotImplementedError

    def applied(self, capture: Capture, value: Tensor) -> Capture:
        """``capture`` with the value stated."""
        return capture.updated(**{self.field: value})

    def undone(self, result: Estimate, value: Tensor) -> Estimate:
        """A ``result`` on that capture as one on the original, which reports the value."""
        return replace(result, **{self.field: value}) if self.field else result  # type: ignore[arg-type]

    def describe(self, capture: Capture, result: Estimate, value: Tensor) -> str | None:
        """What was found, for the user. ``capture`` and ``result`` are the original ones."""
        return None


class ChannelModel(dict[Hypothesis, Tensor]):
    """The value of each hypothesis that is held. With none, it is the model that the capture states."""

    def applied(self, capture: Capture) -> Capture:
        for hypothesis in sorted(self, key=_order):
            capture = hypothesis.applied(capture, self[hypothesis])
        return capture

    def undone(self, result: Estimate) -> Estimate:
        for hypothesis in sorted(self, key=_order, reverse=True):
            result = hypothesis.undone(result, self[hypothesis])
        return result

    def notes(self, capture: Capture, result: Estimate) -> list[str]:
        described = ((each, each.describe(capture, result, value)) for each, value in self.items())
        return [words if each.is_prior else f"found and corrected {words}" for each, words in described if words]

    def holding(self, new: dict[Hypothesis, Tensor]) -> "ChannelModel":
        return ChannelModel(self | new).only(lambda each: all(other.replaces is not each for other in new))

    def only(self, wanted: Callable[[Hypothesis], bool]) -> "ChannelModel":
        return ChannelModel({each: value for each, value in self.items() if wanted(each)})

    @property
    def without_added_devices(self) -> "ChannelModel":
        """Without the devices that were added, whose symbols are known only where they were fitted."""
        return self.only(lambda each: not each.adds_devices)

    def select(self, frames: slice | Tensor) -> "ChannelModel":
        return ChannelModel({each: value[frames] if each.per_frame else value for each, value in self.items()})


def _order(hypothesis: Hypothesis) -> int:
    return hypothesis.order
