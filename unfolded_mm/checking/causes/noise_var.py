"""Noise of another power than noise_var."""

from unfolded_mm.checking.causes.gains import unscaled_pilots
from unfolded_mm.checking.examination import UNCROWDED, Examination


def wrong_noise(seen: Examination) -> str | None:
    noise, capture = seen.noise, seen.capture
    # Signals that no pilot explains also raise the residual, but do not leave it white.
    if "noise_var" in seen.guessed or noise.allows(1) or (noise.low > 1 and not seen.white):
        return None
    # A crowd of unknown power does.
    if noise.low > 1 and seen.level is None and seen.load > UNCROWDED:
        return None
    stated = seen.stated_noise
    if "input_power" in seen.guessed:
        # Bare signs show only the ratio of signal to noise.
        finding = f"the signs show a {'lower' if noise.low > 1 else 'higher'} SNR than g, D and noise_var predict"
        cause = unscaled_pilots(seen)
        return f"{finding}, perhaps {cause}" if cause else f"{finding}: give g and noise_var as linear powers"

    shown = f"about {noise.value * stated:.3g}" if noise.low > noise.high / 4 else None
    shown = shown or (f"at least {noise.low * stated:.3g}" if noise.low > 1 else f"at most {noise.high * stated:.3g}")
    gain = float(capture.received_powers().mean())
    readings = {
        "a standard deviation (sigma)": (stated**2, 2 * stated**2),
        "the variance of one real part": (2 * stated,),
        "in dB": (10 ** (-stated / 10), gain * 10 ** (-stated / 10), 10 ** (stated / 10)) if 2 < stated < 300 else (),
    }
    causes = [cause for cause, values in readings.items() if any(noise.allows(value / stated) for value in values)]
    cause = f", as if it were {' or '.join(causes)}" if causes else ""
    remedy = "give the variance of the complex noise in the units of Y, or leave noise_var out"
    if noise.low > 1 and ("g" in seen.guessed or seen.noise_at(1).allows(1)):
        remedy += ", unless many weak devices are active"
    return f"noise_var is {float(capture.noise_var.median()):.3g}, but the data show {shown}{cause}: {remedy}"
