"""Elementary functions in `float32` and plain arithmetic, accurate to about 2e-7, so that loops over them vectorise.

The 3GPP channels use these. The error is negligible there, and the loops run about twice as fast as in `float64`.
"""

import math

import numpy as np

from d2d_gym.jit import float32, formula, single
from d2d_gym.network.radio.link_budget import larger, smaller

_MANTISSA = (1 << 23) - 1
_ONE, _ROOT_HALF = (int(np.float32(x).view(np.int32)) for x in (1.0, math.sqrt(0.5)))
_ROUNDER = float32(1.5 * 2.0**23)  # adding it leaves the nearest integer in the low bits
_LG_2, _LOG2_E, _OCTAVES_PER_DB = map(float32, (math.log10(2), math.log2(math.e), math.log2(10) / 10))
# Taylor coefficients
_ATANH = tuple(float32(2 / math.log(2) / (2 * n + 1)) for n in range(4))
_EXP = tuple(float32(math.log(2) ** n / math.factorial(n)) for n in range(7))
_SIN = tuple(float32((-1) ** n * math.tau ** (2 * n + 1) / math.factorial(2 * n + 1)) for n in range(6))
_ATAN = tuple(float32(math.degrees((-1) ** n / (2 * n + 1))) for n in range(7))
_TAN_EIGHTH = float32(math.tan(math.pi / 8))


@formula
@single
def lg(x: float) -> float:
    """log10 of a positive number: x = m·2^e with m near 1, and ln m = 2 atanh((m − 1) / (m + 1))."""
    shifted = np.int32(float32(x).view(np.int32) + (_ONE - _ROOT_HALF))
    m = np.int32((shifted & _MANTISSA) + _ROOT_HALF).view(np.float32)
    s = (m - 1.0) / (m + 1.0)
    c, z = _ATANH, s * s
    return _LG_2 * (
        float32(np.int32((shifted >> 23) - 127)) + s * (c[0] + z * (c[1] + z * (c[2] + z * c[3])))
    )


@formula
@single
def _exp2(x: float) -> float:
    x = smaller(larger(float32(x), -80.0), 80.0)  # products of such values then stay clear of underflow
    rounded = x + _ROUNDER
    c, f = _EXP, x - (rounded - _ROUNDER)
    power = c[0] + f * (c[1] + f * (c[2] + f * (c[3] + f * (c[4] + f * (c[5] + f * c[6])))))
    bits = float32(power).view(np.int32) + (float32(rounded).view(np.int32) << 23)
    return np.int32(bits).view(np.float32)  # type: ignore[return-value]


@formula
def exp(x: float) -> float:
    """e^x, clipped to between 2^−80 and 2^80."""
    return _exp2(_LOG2_E * x)


@formula
def from_db(db: float) -> float:
    """10^(db / 10), with db clipped to between −240 and 240 dB."""
    return _exp2(_OCTAVES_PER_DB * db)


@formula
def off_whole(x: float) -> float:
    """x minus the nearest integer, for |x| below 4 million."""
    return float32(x) - ((float32(x) + _ROUNDER) - _ROUNDER)


@formula
@single
def sin_turns(turns: float) -> float:
    """sin(2π · turns)."""
    t = off_whole(turns)
    t = larger(smaller(t, 0.5 - t), -0.5 - t)
    c, z = _SIN, t * t
    return t * (c[0] + z * (c[1] + z * (c[2] + z * (c[3] + z * (c[4] + z * c[5])))))


@formula
@single
def atan2_deg(y: float, x: float) -> float:
    """The angle of the point (x, y) from the x axis, from −180° to 180°."""
    low, high = smaller(abs(x), abs(y)), larger(larger(abs(x), abs(y)), 1e-30)
    steep = low > _TAN_EIGHTH * high
    t = (low - high if steep else low) / (low + high if steep else high)
    c, z = _ATAN, t * t
    angle = t * (c[0] + z * (c[1] + z * (c[2] + z * (c[3] + z * (c[4] + z * (c[5] + z * c[6]))))))
    angle += 45.0 if steep else 0.0
    angle = 90.0 - angle if abs(y) > abs(x) else angle
    angle = 180.0 - angle if x < 0.0 else angle
    return -angle if y < 0.0 else angle


@formula
@single
def normal_cdf(z: float) -> float:
    """Φ(z) to within 2e-4, as a logistic function of a cubic."""
    return 1.0 / (1.0 + exp(-z * (1.5976 + 0.070566 * z * z)))
