"""Noise of another power than noise_var."""

from unfolded_mm.checking.causes.gains import unscaled_pilots
from unfolded_mm.checking.examination import Examination
from unfolded_mm.checking.refit import CAPACITY
from unfolded_mm.system.linearisation import thermal_noise


def wrong_noise(seen: Examination) -> str | None:
    noise, capture = seen.noise, seen.capture
    # The fits take the noise to be at least a tiny share of the input, so a noise_var below that cannot be too high.
    stated, assumed = capture.noise_var.median(), float(thermal_noise(capture).median())
    if "noise_var" in seen.guessed or noise.allows(1) or (noise.low <= 1 and stated < assumed):
        return None
    # Signals that no pilot explains also raise the residual, but do not leave it white. A crowd of unknown power does.
    if noise.low > 1 and (not seen.white or (seen.level is None and seen.load > CAPACITY)):
        return None
    if "input_power" in seen.guessed:
        # Bare signs show only the ratio of signal to noise.
        finding = f"the signs show a {'lower' if noise.low > 1 else 'higher'} SNR than g, D and noise_var predict"
        cause = unscaled_pilots(seen)
        return f"{finding}, perhaps {cause}" if cause else f"{finding}: give g and noise_var as linear powers"

    shown = f"at least {noise.low * assumed:.3g}" if noise.low > 1 else f"at most {noise.high * assumed:.3g}"
    shown = f"about {noise.value * assumed:.3g}" if 2 * noise.low > noise.value > noise.high / 2 else shown
    linear = 10 ** (stated / 10)
    readings = {
        "a standard deviation (sigma)": (stated**2, 2 * stated**2),
        "the variance of one real part": (2 * stated,),
        "in dB": (1 / linear, capture.received_powers().mean() / linear, linear) if stated > 2 else (),
    }
    causes = [cause for cause, values in readings.items() if any(noise.allows(value / assumed) for value in values)]
    cause = f", as if it were {' or '.join(causes)}" if causes else ""
    remedy = "give the variance of the complex noise in the units of Y, or leave noise_var out"
    remedy += ", unless many weak devices are active" * (noise.low > 1)
    return f"noise_var is {stated:.3g}, but the data show {shown}{cause}: {remedy}"
