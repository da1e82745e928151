"""The switches that make one stack of MM layers ``unfolded``, ``unfolded_plus`` or anything between."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass

from unfolded_mm.errors import InputError, check_choice, check_flag, check_integer
from unfolded_mm.operations.grid import check_grid

GROUPS = ("epsilon", "a", "b", "threshold", "step", "momentum", "variance")
EXTENSIONS = ("momentum", "coupling", "exact_likelihood", "message_passing", "denoiser")
# Switches with no weights of their own, which any model can take on or drop.
WEIGHTLESS = ("direct_wave", "general", "extra_passes")
# The version of the weight file that each later switch needs, if it is on.
ADDED = {"direct_wave": 2, "general": 3, "extra_passes": 3, "covariance_layers": 4}


@dataclass(frozen=True, kw_only=True)
class Architecture:
    """The defaults are ``unfolded``: the paper's update with learned parameters.

    Attributes:
        layers: how often the layer is applied.
        width: of the network that adapts each parameter to the operating point. With 0 there is none.
        per_device: J_n in proportion to g_n, epsilon and b in units of v_n, and cells labelled by their centroids.
            Without it these are as in Algorithm 1.
        prune: drop a device once it is ruled out.
        tied: the groups that have one value for all layers.
        momentum: build the surrogate at x + beta (x - previous x).
        coupling: smooth |x|^2 over neighbouring angles with learned circular kernels.
        exact_likelihood: linearise the quantiser about the current prediction, in place of Bussgang's zero.
        message_passing: take the weights from u, against the noise measured at each angle, and take the
            residual's own echo (the Onsager term) out of the prediction.
        denoiser: the width of the networks that correct those weights. With 0 there are none.
        oversampling: angles per antenna.
        direct_wave: fit the curved direct wave of a device near a long linear array, and shrink only the rest.
        general: take the exact step for pilots that are not nearly i.i.d., and let ``estimate`` learn the site.
        extra_passes: run the later half of the layers twice more where devices are many or of unequal power.
        covariance_layers: how many layers with the learned covariance prior follow the others.
    """

    layers: int = 12
    width: int = 48
    per_device: bool = True
    prune: bool = True
    tied: Sequence[str] = ()
    momentum: bool = False
    coupling: bool = False
    exact_likelihood: bool = False
    message_passing: bool = False
    denoiser: int = 0
    oversampling: float = 1.0
    direct_wave: bool = False
    general: bool = False
    extra_passes: bool = False
    covariance_layers: int = 0

    def __post_init__(self) -> None:
        check_integer("layers", self.layers, 1, 1000)
        check_integer("width", self.width, 0, 1024)
        check_integer("denoiser", self.denoiser, 0, 256)
        check_integer("covariance_layers", self.covariance_layers, 0, 1000)
        for name in ("per_device", "prune", "momentum", "coupling", "exact_likelihood", "message_passing", *WEIGHTLESS):
            check_flag(name, getattr(self, name))
        check_grid("dft", self.oversampling)
        object.__setattr__(self, "tied", check_groups("tied", self.tied))
        for name in ("denoiser", "covariance_layers", "direct_wave", "general"):
            if getattr(self, name) and not self.message_passing:
                off = "false" if name in WEIGHTLESS else "0"
                raise InputError(f"{name} needs message_passing: set message_passing=true, or {name}={off}")
        if self.message_passing and self.extra_passes:
            raise InputError("extra_passes is for the gradient step: set message_passing=false, or extra_passes=false")
        if self.message_passing and not self.per_device:
            raise InputError("message_passing needs per_device: set per_device=true, or message_passing=false")

    @property
    def name(self) -> str:
        return "unfolded_plus" if any(getattr(self, switch) for switch in EXTENSIONS) else "unfolded"

    def differences(self, other: "Architecture") -> list[str]:
        """Each setting that differs, as 'name (this, not other)'."""
        theirs = asdict(other)
        return [f"{key} ({value}, not {theirs[key]})" for key, value in asdict(self).items() if value != theirs[key]]


def check_groups(name: str, groups: Sequence[str]) -> tuple[str, ...]:
    if isinstance(groups, str) or not isinstance(groups, Sequence):
        raise InputError(f"{name} is {groups!r}: give a list of groups, such as [epsilon,step]")
    for group in groups:
        check_choice(f"an entry of {name}", group, GROUPS)
    return tuple(sorted(set(groups)))
