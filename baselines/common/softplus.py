"""The integral of a logistic curve, which turns a price of energy into what an amount of energy costs."""

import math

from d2d_gym.jit import float32, formula


@formula
def softplus(x: float, rough: bool) -> float:
    """log(1 + eˣ), without overflow. `rough` is quicker, and is exact only to about 1e-7."""
    if not rough:
        return max(x, 0.0) + math.log1p(math.exp(-abs(x)))
    bend = math.log(float32(1) + math.exp(float32(-abs(x)))) if abs(x) < 17 else 0.0  # 0 in float32 beyond 17
    return max(x, 0.0) + bend
