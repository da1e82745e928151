"""What the two untrained MM estimators share: their settings and the stopping rule."""

import torch
from torch import Tensor

from unfolded_mm.errors import check_choice, check_number
from unfolded_mm.estimators.base import Estimate, title
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.estimators.stack import AS_A_LINE, MMStack
from unfolded_mm.operations.grid import check_grid, make_grid
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.operator import Pilots
from unfolded_mm.system.planes import energy, per_frame


class ClassicMM(MMStack):
    """The settings that both untrained estimators have.

    Args:
        tolerance: a frame stops once ||x - previous x|| <= tolerance ||x||. With 0 every iteration is run.
        covariance: the ``diagonal`` or the ``full`` form of the paper's Sigma.
        grid: ``dft`` (uniform in the sine) or ``angle`` (the paper's).
        oversampling: angles per antenna.
        compile: see ``MMLayer``.
    """

    # Whether cells are labelled by their centroids, or by the capture's own levels.
    centroids: bool

    def __init__(self, tolerance: float, covariance: str, grid: str, oversampling: float, compile: bool) -> None:
        super().__init__(compile)
        check_number("tolerance", tolerance)
        check_choice("covariance", covariance, ("diagonal", "full"))
        check_grid(grid, oversampling)
        self.tolerance = tolerance
        self.covariance, self.grid, self.oversampling = covariance, grid, oversampling

    def problem(self, capture: Capture, pilots: Pilots) -> Problem:
        grid = make_grid(capture.array, self.grid, self.oversampling)
        if self.covariance == "full":
            return Problem.whitened(capture, grid, centroids=self.centroids)
        return Problem.of(capture, pilots, grid, centroids=self.centroids)

    def remarks(self, capture: Capture, estimate: Estimate) -> tuple[str, ...]:
        notes = () if capture.on_lattice else (f"{title(self)} {AS_A_LINE}",)
        alike = capture.antennas_alike and estimate.antenna_gains is None and estimate.dc_offset is None
        if alike or self.covariance != "full":
            return notes
        return *notes, "covariance=full needs antennas that are alike, so the diagonal form is used"

    def stop(self, x: Tensor, update: Tensor, stopped: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        """The stopping rule. Frames that have ``stopped`` [F] keep ``x``; returns the new x and who has stopped now."""
        if not self.tolerance:
            return update, stopped
        update = torch.where(per_frame(stopped), x, update)
        unit = scale.rsqrt()
        return update, energy((update - x) * unit) <= self.tolerance**2 * energy(update * unit)
