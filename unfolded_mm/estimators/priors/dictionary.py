"""The prior for a stated array: on each panel a device's covariance is A diag(gamma) A^H plus a floor.

The columns of A are steering vectors. Polarisations share gamma, and fade independently. With C that covariance plus
the noise in u, each layer takes a step of sparse Bayesian learning, gamma <- gamma |a^H C^-1 u|^2 / (a^H C^-1 a).
"""

import torch
from torch import Tensor

from unfolded_mm.estimators.layer import Shrinkage
from unfolded_mm.estimators.problem import Problem
from unfolded_mm.operations.denoising import Known
from unfolded_mm.operations.dictionary import fitted, subarrays
from unfolded_mm.operations.posterior import SURE
from unfolded_mm.system.planes import abs2, take_rows, to_complex, to_planes

# A device starts with at least this share of the noise as its power, so that a weak one can rise.
_LEAST_POWER = 0.1
# And with at most this many times what ``panel_gains`` states.
_MOST_STATED = 2.0
# A fitted covariance can shrink until it suits a silent device. So the power that it came to is evidence too: over the
# nominal one, it is Gamma distributed with this shape.
_FADING = 3.0


class DictionaryPrior:
    """For one run, on the antennas themselves. It keeps each device's gamma from layer to layer.

    With OFDM the rows of a device start each layer from their joint gamma.
    """

    layers = 9

    def __init__(self, problem: Problem) -> None:
        capture, self._log_odds, self._started = problem.capture, problem.log_odds, False
        assert capture.geometry is not None
        self._parts = subarrays(capture.geometry)
        self._powers = [part.weights.to(problem.snr).expand(*problem.snr.shape[:3], -1) for part in self._parts]
        # The most power that each row starts with on each panel, [F, 1, K, panels].
        self._most = torch.full_like(problem.snr, torch.inf).expand(-1, -1, -1, capture.geometry.panels)
        if (gains := capture.panel_gains) is not None:
            gains = torch.nn.functional.pad(gains, (0, capture.devices - gains.shape[1]), value=1)  # interferers
            self._most = _MOST_STATED * problem.snr * gains.T.to(problem.snr).repeat_interleave(problem.pilots.modes, 0)

    def restrict(self, devices: Tensor) -> None:
        self._powers = [take_rows(powers, devices) for powers in self._powers]
        self._most = take_rows(self._most, devices)

    def shrinkage(self, known: Known, u: Tensor, noise: Tensor) -> Shrinkage:
        alive, pooling = known.alive[:, 0, :, 0], known.pooling
        rows, noise = to_complex(u)[alive], noise.expand_as(u[:, :1])[:, 0][alive]

        def placed(values: Tensor) -> Tensor:
            return values.new_zeros(*alive.shape, values.shape[1]).index_put((alive,), values)[:, None]

        means, gains = torch.zeros_like(rows), torch.zeros_like(noise)
        evidence = received = torch.zeros_like(noise[:, :1])
        for index, part in enumerate(self._parts):
            ports, powers = torch.cat(part.ports).to(u.device), self._powers[index][:, 0][alive]
            if not self._started or pooling.modes > 1:
                level = noise[:, ports].mean(1, keepdim=True)
                seen = (abs2(rows[:, ports]).mean(1, keepdim=True) - level).maximum(_LEAST_POWER * level)
                seen = seen.minimum(self._most[:, 0, :, part.panel, None][alive].clamp_min(1e-9))
                powers = fitted(part, powers * (seen / powers.sum(1, keepdim=True)), rows, noise).powers
            fit = fitted(part, powers, rows, noise)
            means[:, ports], gains[:, ports], evidence = fit.means, fit.gains, evidence + fit.evidence
            received = received + powers.sum(1, keepdim=True) * (len(ports) / rows.shape[1])
            self._powers[index] = pooling.total(placed(fit.powers))
        self._started = True

        gain = placed(gains)
        fade = (pooling.total(placed(received)) / pooling.total(known.snr)).clamp(1e-9, 1)
        # Fitting gamma to noise alone gains about one unit of evidence for each degree of freedom.
        llr = pooling.total(placed(evidence) - gain.sum(-1, keepdim=True))
        llr = llr + _FADING * (fade.log() - fade + 1) + self._log_odds
        belief = torch.sigmoid(llr.clamp(-SURE, SURE))
        return Shrinkage(belief * gain, llr, belief * gain, belief * to_planes(placed(means)[:, 0]))
