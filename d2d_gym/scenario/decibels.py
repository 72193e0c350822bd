"""Telling gains in dB from the numbers that are easily given in their place."""

import numpy as np

from d2d_gym.errors import InputError


def check_gains_db(name: str, gain_db: np.ndarray) -> None:
    """Refuse gains, none of them NaN, that cannot be in dB: a receiver never gets more than was sent."""
    if not gain_db.size or (most := gain_db.max()) < 0:
        return
    if gain_db.min() >= 0 and most <= 1:
        raise InputError(
            f"{name} must be in dB, such as -100, but these look linear: take 10 * log10 of them"
        )
    if np.median(gain_db) > 1:
        raise InputError(
            f"{name} must be gains, such as -100 dB, but these look like losses: change their sign"
        )
    raise InputError(
        f"{name} must be below 0 dB, since nothing receives more than was sent, but one is {most:.3g} dB: "
        "put a floor on the distance, and give -inf where there is no signal"
    )
