"""The check that every own channel passes: a map, a function of positions, or a law of distance.

`real_array` reads the numbers, `check_gains_db` refuses what cannot be a channel, and `gain_doubts` names what is
unlikely to be one.
"""

from typing import Any

import numpy as np

from d2d_gym.errors import InputError

SILENT_DB = -200.0  # No receiver notices a weaker link, so such gains say nothing about a channel.
# How far antennas and reflections may lift a link over free space. Munich's traced sectors reach 8 dB.
_SITE_LIFT_DB, _PHONE_LIFT_DB = 25.0, 15.0
_STRONGEST_PERCENT = 2  # of the links may be lifted further
_ARRAYS_FROM_GHZ = 6.0  # From here up, larger arrays make up for the loss in free space.
_TILT_M = 500.0  # Under a tilted antenna, the gain may rise up to this distance.
_FEWEST_LINKS = 100  # to judge a trend by


def real_array(name: str, values: Any, masked: float, dtype: type | None = None) -> np.ndarray:
    """Floats from an array, a tensor or a list of them, with `masked` under a mask.

    Unless `dtype` is given, `float32` stays and all else becomes `float64`.
    """
    if isinstance(values, list | tuple) and values and not np.isscalar(values[0]):
        values = [real_array(name, part, masked, dtype) for part in values]
    elif hasattr(values, "detach"):  # a torch tensor, which may have a gradient, a device or bfloat16
        values = values.detach().cpu()
        values = values.float() if values.is_floating_point() and values.element_size() < 4 else values
    try:
        array = np.asarray(values)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} must be real numbers, got {type(values).__name__} of {array.dtype}")
    array = array.astype(dtype or (np.float32 if array.dtype == np.float32 else float), copy=False)
    return np.where(values.mask, masked, array) if np.ma.is_masked(values) else array


def check_gains_db(name: str, given_db: np.ndarray, *, losses: bool = False) -> None:
    """Refuse gains, or `losses`, that cannot be in dB: a receiver never gets more than was sent. None is NaN."""
    gain_db = -given_db if losses else given_db
    if not gain_db.size or (gain_db.max() < 0 and not losses):
        return
    wanted, other, sign = ("losses", "gains", -1) if losses else ("gains", "losses", 1)
    heard = np.abs(given_db) < -SILENT_DB  # which leaves out marks for "no path", of either sign
    if heard.any() and given_db[heard].min() >= 0 and 0 < given_db[heard].max() <= 1:
        raise InputError(
            f"{name} must be in dB, such as {-100 * sign}, but these look linear: take {10 * sign} * log10 of them"
        )
    if 1e4 < given_db.min() < given_db.max() < np.inf:
        raise InputError(
            f"{name} must be in dB, such as {-100 * sign}, but these look like linear losses: "
            f"take {-10 * sign} * log10 of them"
        )
    if (most := gain_db.max()) < 0:
        return
    others_db = gain_db[heard & (gain_db != most)]
    if np.median(others_db if others_db.size else gain_db) > 1:
        raise InputError(
            f"{name} must be {wanted}, such as {-100 * sign} dB, but these look like {other}: change their sign"
        )
    raise InputError(
        f"{name} must be {'above' if losses else 'below'} 0 dB, since nothing receives more than was sent, but one "
        f'is {sign * most + 0:.4g} dB. If that marks "no path", give {-sign * np.inf} in its place; if these are '
        "received powers in dBm, take the transmit power off; or else put a floor on the distance"
    )


def gain_doubts(
    name: str, gain_db: np.ndarray, distance_m: np.ndarray, ghz: float, *, sites: bool, trend: bool = True
) -> list[str]:
    """A message if links of these gains and lengths are unlike any channel.

    With `sites`, one end of each link is a site. With `trend`, longer links are expected to be weaker.
    """
    heard = (gain_db > SILENT_DB) & np.isfinite(distance_m)
    if not heard.any():
        if not sites or not gain_db.size:  # phones may all be out of each other's reach
            return []
        return [
            f"{name} loses over {-SILENT_DB:.0f} dB on every link, so nothing is heard: check that the values are dB "
            "and that distances are metres"
        ]
    gain_db, log_m = gain_db[heard], np.log10(np.maximum(distance_m[heard], 1))
    near_m, far_m = 10 ** np.percentile(log_m, [2, 90])
    varied = len(log_m) >= _FEWEST_LINKS and far_m > 5 * near_m and gain_db.std() > 0.01
    beyond_tilt = not sites or far_m > _TILT_M
    if trend and varied and beyond_tilt and np.corrcoef(log_m, gain_db)[0, 1] > -0.1:
        return [
            f"the signal of {name} does not weaken with distance: check its sign, the order of its rows, and that x "
            "and y are metres east and north in the scenario's coordinates"
        ]
    free_db = -32.45 - 20 * log_m - 20 * np.log10(min(ghz, _ARRAYS_FROM_GHZ))  # Friis
    lift_db = np.percentile(gain_db - free_db, 100 - _STRONGEST_PERCENT)
    if lift_db > (_SITE_LIFT_DB if sites else _PHONE_LIFT_DB):
        return [
            f"{name} makes links {lift_db:.0f} dB stronger than free space at {ghz:g} GHz, more than antennas explain: "
            "if these are received powers in dBm, take the transmit power off; or else check that the values are "
            "dB, that distances are metres, and carrier_ghz"
        ]
    return []
