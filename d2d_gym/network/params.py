"""A scenario's numbers in the linear units and the form that compiled code reads."""

import math
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from d2d_gym.errors import InputError
from d2d_gym.network.layout import wrap_shift_m
from d2d_gym.network.rows import D2D
from d2d_gym.network.shared_state import watched
from d2d_gym.scenario import PATH_LOSSES, Scenario
from d2d_gym.scenario.decibels import check_gains_db, real_array
from d2d_gym.scenario.parts import LogDistance, PathLoss

Params = Any  # one record of PARAMS, read by attribute in compiled code

_PER_LINK = ("floor_m2", "gain_at_1m", "gain_exponent")  # macro, small, D2D; gain = at_1m · (d²)^exponent
_PER_TIER = ("site_w", "bias")
_WEIGHTS = " ".join(field.name for field in fields(Scenario) if field.name.endswith("_weight"))
_AS_GIVEN = (  # fields of the scenario
    f"prb_hz compensation step_s energy_budget carrier_ghz downtilt_deg antenna_elements max_prbs_dl max_prbs_ul "
    f"report_noise_db head_standby_w files_per_s upload_share file_drop_s path_switch_s session_share {_WEIGHTS}"
)
# The PRB limits of a head, and then the watts that a phone draws for each PRB under them.
_OF_HEADS = (
    "max_prbs_head_dl max_prbs_head_ul max_prbs_to_member max_prbs_to_head "
    "head_dl_prb_w head_ul_prb_w to_member_prb_w to_head_prb_w"
)
_FLOATS = (
    "shannon_hz cqi_hz sinr_cap sinr_outage noise_dl_w noise_ul_w noise_d2d_w p0_w ul_max_w d2d_w d2d_target_w "
    f"d2d_over_uplink d2d_range_m2 setup_prbs idle_w active_w dl_prb_w ul_prb_w centre_x centre_y wrap_x wrap_y "
    f"file_bits file_gap_s session_s session_gap_s {_AS_GIVEN} {_OF_HEADS}"
)
_INTS_AS_GIVEN = "report_delay_steps link_setup_steps file_traffic queue_capacity"
_INTS = (
    f"{_INTS_AS_GIVEN} n_steps cqi by_sinr half_duplex "
    "channel by_load power_control phone_limits gaining listed layout"
)
_RECORD = np.dtype(
    [(name, "f8", (3,)) for name in _PER_LINK]
    + [(name, "f8", (2,)) for name in _PER_TIER]
    + [("tabulated", "i8", (3,)), ("by_law", "i8", (3,))]
    + [(name, "f8") for name in _FLOATS.split()]
    + [(name, "i8") for name in _INTS.split()],
    align=True,
)
PARAMS = np.dtype((np.record, _RECORD))  # as an np.record, it has attributes in uncompiled code too

PAPER, UMA, UMI = range(3)  # values of `channel`
# Values of `layout`. Each has the columns of those before it.
BASIC, EXTENDED, WITH_LIMITS, WITH_FILES = range(4)

# An own path-loss function is sampled from its distance floor to 2^20 times as far.
TABLE_STEPS_PER_OCTAVE = 256  # of the squared distance
TABLE_SIZE = 40 * TABLE_STEPS_PER_OCTAVE + 1

# A PRB of 180 kHz holds 12 subcarriers × 14 symbols a millisecond: the cyclic prefix takes the rest (TS 36.211, 6.2.3).
ELEMENTS_PER_HZ = 168_000 / 180_000

# Bits per resource element of CQI 1 to 15 (3GPP TS 36.213, table 7.2.3-1), and the SINR assumed to be needed for each.
CQI_EFFICIENCY = np.array(
    [0.1523, 0.2344, 0.3770, 0.6016, 0.8770, 1.1758, 1.4766, 1.9141]
    + [2.4063, 2.7305, 3.3223, 3.9023, 4.5234, 5.1152, 5.5547]
)
CQI_SINR_DB = np.array([-6.7, -4.7, -2.3, 0.2, 2.4, 4.3, 5.9, 8.1, 10.3, 11.7, 14.1, 16.3, 18.7, 21.0, 22.7])
CQI_SINR = 10 ** (CQI_SINR_DB / 10)


class Model(NamedTuple):
    """What stays the same in every network of a scenario."""

    params: np.ndarray  # (1,) of PARAMS
    # (3, TABLE_SIZE) log2 gains of own path-loss functions, or (3, 0). A `listed_model` keeps every link's φ here.
    tables: np.ndarray


def _linear(db: float) -> float:
    return 10 ** (db / 10)


def _watts(dbm: float) -> float:
    return _linear(dbm - 30)


def table_distances_m(floor_m: float) -> tuple[np.ndarray, np.ndarray]:
    """The distances at which a law is sampled, and which of them it is judged by: those of a network's links."""
    distance_m = floor_m * 2 ** (np.arange(TABLE_SIZE) / TABLE_STEPS_PER_OCTAVE / 2)
    return distance_m, (distance_m >= 10) & (distance_m <= max(3000, floor_m))


def _tabulate(name: str, path_loss: PathLoss, floor_m: float) -> np.ndarray:
    distance_m, judged = table_distances_m(floor_m)
    try:
        with watched(name, path_loss):
            result = path_loss(distance_m)
        if getattr(result, "dtype", None) == np.dtype(object):  # as from np.frompyfunc
            result = result.astype(float)
        loss_db = real_array("its result", result, np.inf, float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must take an array of distances in metres and return dB: {error}"
        ) from error
    if loss_db.shape != distance_m.shape or np.isnan(loss_db).any():
        raise InputError(f"{name} must return one loss in dB, never NaN, for each distance it is given")
    check_gains_db(name, loss_db[judged], losses=True)
    loss_db = np.clip(loss_db, -500, 500)
    if name == "d2d_path_loss" and (np.diff(loss_db) < -1e-9).any():
        raise InputError(f"{name} must not fall with distance, so that D2D links have a range")
    return -loss_db * math.log2(10) / 10


def _d2d_range_m2(p: np.void, table: np.ndarray) -> float:
    """The squared distance at which a D2D link reaches outage; -1 if every link is in outage."""
    needed = math.log2(p["sinr_outage"] * p["noise_d2d_w"] / p["d2d_w"])
    floor = math.log2(p["floor_m2"][D2D])
    if p["tabulated"][D2D]:
        if table[0] < needed:
            return -1.0
        return 2 ** (floor + np.interp(-needed, -table, np.arange(TABLE_SIZE)) / TABLE_STEPS_PER_OCTAVE)
    reach = (needed - math.log2(p["gain_at_1m"][D2D])) / p["gain_exponent"][D2D]
    return 2 ** min(reach, 100) if reach >= floor else -1.0


def pack(values: dict[str, Any]) -> np.ndarray:
    """(1,) of PARAMS from a value for each of its names. A name too many or too few is a KeyError."""
    if wrong := values.keys() ^ set(PARAMS.names or ()):
        raise KeyError(f"PARAMS and its values differ in {sorted(wrong)}")
    params = np.zeros(1, PARAMS)
    for name, value in values.items():
        params[name] = value
    return params


def _path_losses(s: Scenario) -> tuple[dict[str, Any], np.ndarray]:
    """The per-link values, and the tables of `Model`."""
    laws = {"macro": s.macro_path_loss, "small": s.small_path_loss, "d2d": s.d2d_path_loss}
    own = any(type(law) is not LogDistance for law in laws.values())
    tables = np.zeros((3, TABLE_SIZE if own else 0))
    values = {name: np.zeros(3) for name in (*_PER_LINK, "tabulated")}
    for link, (name, law) in enumerate(laws.items()):
        floor_m = getattr(s, f"{name}_min_distance_m")
        values["floor_m2"][link] = floor_m**2
        if type(law) is LogDistance:
            values["gain_at_1m"][link] = _linear(3 * law.per_decade_db - law.at_1km_db)
            values["gain_exponent"][link] = -law.per_decade_db / 20
        else:
            values["tabulated"][link] = 1
            tables[link] = _tabulate(f"{name}_path_loss", law, floor_m)
    return values, tables


def observation_layout(s: Scenario) -> int:
    """Which groups of columns the observation has: BASIC, EXTENDED, WITH_LIMITS or WITH_FILES."""
    if s.file_traffic:
        return WITH_FILES
    if s.observation == "basic":
        return BASIC
    return WITH_LIMITS if s.phone_limits else EXTENDED


def build_model(s: Scenario) -> Model:
    """The scenario as compiled code reads it."""
    per_link, tables = _path_losses(s)
    thermal_w = _watts(s.noise_dbm_hz) * s.prb_hz
    x_min, y_min, x_max, y_max = s.bounds_m
    cqi, fixed = s.link_model == "cqi", s.interference == "fixed"
    noise_d2d_w = thermal_w * _linear(s.ue_noise_figure_db + fixed * s.d2d_interference_db)
    wrap_x, wrap_y = wrap_shift_m(s)
    active_w = s.connected_power_w - s.idle_power_w
    values = {
        **per_link,
        "by_law": [name in s.laws_in_use for name in PATH_LOSSES],
        **s.head_limits,
        **{
            f"{name.removeprefix('max_prbs_')}_prb_w": active_w / most for name, most in s.head_limits.items()
        },
        **{name: getattr(s, name) for name in f"{_AS_GIVEN} {_INTS_AS_GIVEN}".split()},
        "site_w": (_watts(s.macro_power_dbm) / s.macro_prbs, _watts(s.small_power_dbm) / s.small_prbs),
        "bias": (1, _linear(s.range_expansion_db) if s.association == "rsrp-expanded" else 1),
        "shannon_hz": s.attenuation * s.prb_hz,
        "cqi_hz": ELEMENTS_PER_HZ * s.prb_hz,
        "sinr_cap": _linear(s.sinr_cap_db),
        "sinr_outage": max(_linear(s.outage_db), CQI_SINR[0] if cqi else 0),
        "noise_dl_w": thermal_w * _linear(s.ue_noise_figure_db),
        "noise_ul_w": thermal_w * _linear(s.bs_noise_figure_db + fixed * s.ul_interference_db),
        "noise_d2d_w": noise_d2d_w,
        "p0_w": _watts(s.p0_dbm),
        "ul_max_w": _watts(s.ue_power_dbm) / s.max_prbs_ul,
        "d2d_w": _watts(s.d2d_power_dbm) / s.max_prbs_ul,
        "d2d_target_w": noise_d2d_w * _linear(s.d2d_target_snr_db),
        "d2d_over_uplink": _linear(s.d2d_over_uplink_db),
        "d2d_range_m2": s.d2d_range_m**2,
        "setup_prbs": s.link_setup_prb_s / s.step_s,
        "idle_w": s.idle_power_w,
        "active_w": active_w,
        "dl_prb_w": active_w / s.max_prbs_dl,
        "ul_prb_w": active_w / s.max_prbs_ul,
        "centre_x": (x_min + x_max) / 2,
        "centre_y": (y_min + y_max) / 2,
        "wrap_x": wrap_x,
        "wrap_y": wrap_y,
        "file_bits": 8e6 * s.file_mbyte,
        # The mean time between a user's files, either way, during a session.
        "file_gap_s": s.session_share / (s.files_per_s * (1 + s.upload_share)) if s.files_per_s else math.inf,
        "session_s": s.session_s if s.session_share < 1 else math.inf,
        "session_gap_s": s.session_gap_s,
        "n_steps": s.n_steps,
        "cqi": cqi,
        "by_sinr": s.association == "sinr",
        "half_duplex": s.duplex == "half",
        "channel": {"paper": PAPER, "uma": UMA, "umi": UMI}[s.channel],
        "by_load": not fixed,
        "power_control": s.d2d_power_control,
        "phone_limits": s.phone_limits,
        "gaining": s.gaining_candidates,
        "listed": False,
        "layout": observation_layout(s),
    }
    params = pack(values)
    if not s.needs_gains:  # distance alone then says which links exist
        params["d2d_range_m2"] = min(_d2d_range_m2(params[0], tables[D2D]), s.d2d_range_m**2)
    return Model(params, tables)


def listed_model(model: Model, phi_d2d: np.ndarray) -> Model:
    """A model for policies in which φ of each D2D link is looked up in `phi_d2d`, (N, N), inf where there is none."""
    params = model.params.copy()
    params["listed"] = True
    return Model(params, phi_d2d)
