"""log2 and exp2 in plain arithmetic, accurate to about 1e-15.

A call into the C library keeps a loop from being vectorised; these do not.
"""

import math

import numpy as np

from d2d_gym.jit import formula

_MANTISSA = (1 << 52) - 1
_ONE = int(np.float64(1.0).view(np.int64))
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
_TWO_52 = int(np.float64(2.0**52).view(np.int64))
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_ATANH = tuple(2 / math.log(2) / (2 * n + 1) for n in range(10))
_EXP = tuple(math.log(2) ** n / math.factorial(n) for n in range(13))


@formula
def bits_of(x: float) -> int:
    """The 64 bits of a float, as an integer."""
    return np.float64(x).view(np.int64)  # type: ignore[return-value]


@formula
def from_bits(bits: int) -> float:
    """The inverse of `bits_of`."""
    return np.int64(bits).view(np.float64)


@formula
def log2(x: float) -> float:
    """For positive normal x: x = m·2^e with m near 1, and ln m = 2 atanh((m − 1) / (m + 1))."""
    shifted = bits_of(x) + (_ONE - _ROOT_HALF)
    exponent = from_bits(((shifted >> 52) & 0x7FF) | _TWO_52) - (2.0**52 + 1023)
    m = from_bits((shifted & _MANTISSA) + _ROOT_HALF)
    s = (m - 1) / (m + 1)
    c, z = _ATANH, s * s
    z2 = z * z
    even = c[0] + z2 * (c[2] + z2 * (c[4] + z2 * (c[6] + z2 * c[8])))
    odd = c[1] + z2 * (c[3] + z2 * (c[5] + z2 * (c[7] + z2 * c[9])))
    return exponent + s * (even + z * odd)


@formula
def exp2(x: float) -> float:
    """For |x| < 1000: 2^x = 2^n · 2^f with n the nearest integer, and a Taylor series for 2^f."""
    rounded = x + _ROUNDER
    c, f = _EXP, x - (rounded - _ROUNDER)
    f2 = f * f
    even = c[0] + f2 * (c[2] + f2 * (c[4] + f2 * (c[6] + f2 * (c[8] + f2 * (c[10] + f2 * c[12])))))
    odd = c[1] + f2 * (c[3] + f2 * (c[5] + f2 * (c[7] + f2 * (c[9] + f2 * c[11]))))
    return from_bits(bits_of(even + f * odd) + (bits_of(rounded) << 52))
