"""Functions of a float32 with no call and no branch, so that a loop over them vectorises. Each is good to about 1e-6.

A bare literal would make numba compute in float64, hence ``f32``.
"""

import math

import numpy as np
from numpy import float32 as f32
from numpy import int32 as i32

from unfolded_mm.operations.kernels import Array, Real, helper

_LOG_2, _MANTISSA_BITS, _EXPONENT_BIAS = math.log(2), 23, 127
# The Taylor series of 2^r.
_EXP2 = np.array([_LOG_2**n / math.factorial(n) for n in range(7)], f32)
# exp(x^2) erfc(x) / t as a polynomial in t = 1 / (1 + x / 2), fitted for x from 0 to 7.8.
_ERFCX = np.array([0.282433725, 0.276209996, 0.288707237, 0.018879975, 0.415949133, -0.375810781, 0.093630908], f32)


@helper
def at_least(x: Real, low: Real) -> Real:
    """Like torch's clamps, and unlike ``max``, these pass NaN on."""
    return f32(low) if x < f32(low) else x


@helper
def at_most(x: Real, high: Real) -> Real:
    return f32(high) if x > f32(high) else x


@helper
def exp(x: Real) -> Real:
    """For |x| up to 87."""
    power = x * f32(1 / _LOG_2)
    whole = np.rint(power)
    return _sextic(_EXP2, power - whole) * i32((i32(whole) + _EXPONENT_BIAS) << _MANTISSA_BITS).view(f32)


@helper
def erfcx(x: Real) -> Real:
    """exp(x^2) erfc(x), for x from 0 to 7.8."""
    t = f32(2) / (f32(2) + x)
    return t * _sextic(_ERFCX, t)


@helper
def _sextic(c: Array, x: Real) -> Real:
    """Horner's rule is written out. LLVM unrolls a loop for some CPUs alone, and on others the caller stays scalar."""
    return c[0] + x * (c[1] + x * (c[2] + x * (c[3] + x * (c[4] + x * (c[5] + x * c[6])))))
