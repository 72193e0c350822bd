"""The compiled loops that write the observation, whose columns `columns.py` declares."""

from typing import Any, NamedTuple

import numpy as np

from d2d_gym.env import columns as C
from d2d_gym.jit import formula, hot, int64, kernel, loop
from d2d_gym.network import energy
from d2d_gym.network import rows as R
from d2d_gym.network import state as S
from d2d_gym.network.demand import clustering_gain, route_prbs
from d2d_gym.network.interference import conflicts, coupled, measured, sidelink
from d2d_gym.network.limited_pair import direct_times, limited_pair, used_share
from d2d_gym.network.params import Params
from d2d_gym.network.radio.link_budget import distance_m2

_RUN = 16  # rows that are scaled in one vectorised loop
_USER, _CANDIDATE, _CELL = (
    tuple(np.tile(C.divisors(layout[key]), _RUN) for layout in C.LAYOUTS) for key in C.FEATURES
)
_CONFLICT = (np.tile(C.divisors(C.CONFLICT_FEATURES), _RUN),) * len(C.LAYOUTS)
_USER_WIDTH, _CANDIDATE_WIDTH, _CELL_WIDTH = map(len, C.FEATURES.values())  # of the basic columns
_USER_EXTENDED, _CANDIDATE_EXTENDED, _CELL_EXTENDED = map(len, C.LAYOUTS[1].values())


class Seen(NamedTuple):
    """The arrays of a batch of observations."""

    users: np.ndarray  # (B, N, columns)
    candidates: np.ndarray  # (B, N, K, columns)
    cells: np.ndarray  # (B, C, columns)
    time: np.ndarray  # (B, 2)
    action_mask: np.ndarray  # (B, N, choices); (B, N, 0) under masks=False


@formula
def _put(out: np.ndarray, first: int, row: Any) -> None:
    for f in range(len(row)):
        out[first + f] = row[f]


@loop
@hot
def _scale(values: np.ndarray, width: int, divisors: tuple[np.ndarray, ...]) -> None:
    """Turn flat rows of `width` columns, in any of the layouts, from their units into what is shown."""
    table = divisors[(divisors[0].shape[1] < _RUN * width) + (divisors[1].shape[1] < _RUN * width)]
    constant, slope = table[0], table[1]
    for first in range(0, len(values), len(constant)):
        run = values[first : first + len(constant)]
        for f in range(len(run)):
            run[f] /= constant[f] + slope[f] * abs(run[f])


@loop
def observe_users(p: Params, user: np.ndarray, cell: np.ndarray, out: np.ndarray) -> None:
    """Fill the basic columns of `out`, (N, columns), and scale all of them."""
    per_s = 1 / (p.n_steps * p.step_s)
    for i in range(user.shape[1]):
        k, here = int64(user[R.SERVING, i]), user[R.PRESENT, i]
        per_prb = here / cell[R.PRBS, k]
        x_m, y_m = (user[R.X, i] - p.centre_x, user[R.Y, i] - p.centre_y) if here else (0.0, 0.0)
        row = C.UserRow(
            x_m=x_m,
            y_m=y_m,
            vx_mps=user[R.VX, i],
            vy_mps=user[R.VY, i],
            rate_dl_bps=user[R.RATE_DL, i],
            rate_ul_bps=user[R.RATE_UL, i],
            phi_dl=here * user[R.PHI_DL, i],
            phi_ul=here * user[R.PHI_UL, i],
            phi_dl_trend=here * user[R.PHI_DL_TREND, i],
            sinr_dl=user[R.SINR_DL, i],
            sinr_ul=user[R.SINR_UL, i],
            ul_power_w=here * user[R.UL_POWER, i],
            cell_load_dl=cell[R.DIRECT_DL, k] * per_prb,
            cell_load_ul=cell[R.DIRECT_UL, k] * per_prb,
            direct_power_w=user[R.DIRECT_POWER, i],
            direct_energy_w=user[R.DIRECT_ENERGY, i] * per_s,
            allowance_w=energy.allowance_j(p, user, i) * per_s,
            present=here,
            covered_dl=user[R.COVERED_DL, i],
            covered_ul=user[R.COVERED_UL, i],
            small_cell=here * cell[R.TIER, k],
            was_head=1.0 * (user[R.ROLE, i] == R.HEAD),
            was_member=1.0 * (user[R.ROLE, i] == R.MEMBER),
            cell=(k + 1) / cell.shape[1],
        )
        _put(out[i], 0, row)
    _scale(out.reshape(out.size), out.shape[1], _USER)


@formula
@hot
def _pair_powers_w(p: Params, user: np.ndarray, i: int, j: int, phi: float) -> tuple[float, float]:
    """The power of head j and of its only member i, over a link of full power."""
    draw = energy.add(energy.head_draw(p, user, j, j), energy.relay_draw(p, user, i, j, phi))
    return energy.power_w(p, draw), energy.member_power_w(p, user, i, phi)


@formula
@hot
def _put_candidate(
    p: Params,
    per_s: float,
    user: np.ndarray,
    i: int,
    j: int,
    phi: float,
    powers_w: tuple[float, float],
    out: np.ndarray,
) -> None:
    row = C.CandidateRow(
        gain_prbs=clustering_gain(user, i, j, phi),
        phi_d2d=phi,
        head_extra_w=powers_w[0] - user[R.DIRECT_POWER, j],
        member_saved_w=user[R.DIRECT_POWER, i] - powers_w[1],
        head_allowance_w=energy.allowance_j(p, user, j) * per_s,
        index=(j + 1) / user.shape[1],
    )
    _put(out, 0, row)


@formula
def _put_nothing(out: np.ndarray) -> None:
    for f in range(len(out)):
        out[f] = 0.0


@loop
@hot
def observe_candidates(
    p: Params, user: np.ndarray, index: np.ndarray, phi: np.ndarray, out: np.ndarray
) -> None:
    """Fill the basic columns of `out`, (N, K, columns), for links of full power."""
    per_s = 1 / (p.n_steps * p.step_s)
    for i in range(len(index)):
        for k in range(index.shape[1]):
            if index[i, k] >= 0:
                powers_w = _pair_powers_w(p, user, i, index[i, k], phi[i, k])
                _put_candidate(p, per_s, user, i, index[i, k], phi[i, k], powers_w, out[i, k])
            else:
                _put_nothing(out[i, k])
    _scale(out.reshape(out.size), out.shape[2], _CANDIDATE)


@loop
def observe_cells(cell: np.ndarray, out: np.ndarray) -> None:
    """Fill the basic columns of `out`, (C, columns), and scale all of them."""
    for k in range(cell.shape[1]):
        prbs = cell[R.PRBS, k]
        row = C.CellRow(
            load_dl=cell[R.DIRECT_DL, k] / prbs,
            load_ul=cell[R.DIRECT_UL, k] / prbs,
            prbs=prbs,
            small=cell[R.TIER, k],
        )
        _put(out[k], 0, row)
    _scale(out.reshape(out.size), out.shape[1], _CELL)


@loop
def observe_mask(
    p: Params, user: np.ndarray, index: np.ndarray, by_assignment: bool, out: np.ndarray
) -> None:
    """Direct is always allowed, and so is each user in range."""
    range_m2 = p.d2d_range_m2
    for i in range(len(index) if out.size else 0):
        if by_assignment:
            for j in range(len(index)):
                out[i, j] = distance_m2(user, i, j) <= range_m2
            out[i, i] = 1
        else:
            out[i, 0] = 1
            for k in range(index.shape[1]):
                out[i, k + 1] = index[i, k] >= 0


@loop
def observe_linked(p: Params, user: np.ndarray, air: S.Air, out: np.ndarray) -> None:
    """The mask of the assignment mode, in a scenario that `needs_gains`."""
    for i in range(len(out) if out.size else 0):
        for j in range(len(out)):
            out[i, j] = sidelink.linked(p, user, air, i, j)
        out[i, i] = 1


@loop
def observe_links(
    p: Params,
    user: np.ndarray,
    cell: np.ndarray,
    air: S.Air,
    index: np.ndarray,
    link: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill all columns of `out`, (N, K, columns), from the links that `sidelink.find_candidates` chose."""
    per_s = 1 / (p.n_steps * p.step_s)
    for i in range(len(index)):
        for k in range(index.shape[1]):
            j, e = index[i, k], i * index.shape[1] + k
            if j < 0:
                _put_nothing(out[i, k])
                continue
            if p.phone_limits:
                pair = limited_pair(p, user, i, j, link, e)
                powers_w = pair.head_w, pair.member_w
                if out.shape[2] > _CANDIDATE_EXTENDED:
                    limits = C.CandidateLimits(
                        head_air_time_dl=pair.time_dl,
                        head_air_time_ul=pair.time_ul,
                        service_loss=pair.service_loss,
                        head_cell_used_dl=used_share(cell, int64(0), int64(user[R.SERVING, j])),
                    )
                    _put(out[i, k], _CANDIDATE_EXTENDED, limits)
            else:
                head_w, member_w = _pair_powers_w(p, user, i, j, coupled.timed_phi(p, user, i, link, e))
                spared_w = coupled.spared_w(p, user, i, link, e)
                powers_w = head_w - spared_w[0], member_w - spared_w[1]
            _put_candidate(p, per_s, user, i, j, link[sidelink.PHI, e], powers_w, out[i, k])
            if out.shape[2] > _CANDIDATE_WIDTH:
                row = C.CandidateExtra(
                    harm_prbs=measured.harm_prbs(
                        user, cell, air, i, j, link[sidelink.HEAD_W, e], link[sidelink.MEMBER_W, e]
                    ),
                    relief_prbs=measured.relief_prbs(p, user, cell, air, i, j),
                    same_cell=1.0 * (user[R.SERVING, i] == user[R.SERVING, j]),
                    was_link=1.0 * (user[R.LAST_HEAD, i] == j + 1),
                )
                _put(out[i, k], _CANDIDATE_WIDTH, row)
    _scale(out.reshape(out.size), out.shape[2], _CANDIDATE)


@loop
def observe_extended(
    p: Params,
    user: np.ndarray,
    cell: np.ndarray,
    air: S.Air,
    phone: np.ndarray,
    users: np.ndarray,
    cells: np.ndarray,
) -> None:
    """Fill the extended columns of the users and the cells, if the arrays have them.

    Call it before `observe_users` and `observe_cells`, which scale every column.
    """
    if users.shape[1] == _USER_WIDTH:
        return
    for i in range(user.shape[1]):
        k, here = int64(user[R.SERVING, i]), user[R.PRESENT, i]
        dl, ul = route_prbs(user, i, i, 0.0)
        row = C.UserExtra(
            direct_prbs=dl + ul,
            dl_spill=here * air.busy[S.DL_SPILL, k],
            ul_spill=here * measured.ul_spill(user, cell, air, i),
            d2d_interference=here * air.heard[k, i] / p.noise_d2d_w,
            indoor=here * phone[S.INDOOR, i],
        )
        _put(users[i], _USER_WIDTH, row)
        if p.phone_limits:
            time_dl, time_ul = direct_times(p, user, i)
            limits = C.UserLimits(
                air_time_dl=time_dl, air_time_ul=time_ul, cell_used_dl=here * used_share(cell, int64(0), k)
            )
            _put(users[i], _USER_EXTENDED, limits)
    for k in range(cell.shape[1]):
        of_cell = C.CellExtra(
            last_load_dl=cell[R.LAST_DL, k] / cell[R.PRBS, k],
            last_load_ul=cell[R.LAST_UL, k] / cell[R.PRBS, k],
            ul_interference=air.busy[S.UL_NOISE, k] / p.noise_ul_w - 1,
            dl_spill=air.busy[S.DL_SPILL, k],
        )
        _put(cells[k], _CELL_WIDTH, of_cell)
        if p.phone_limits:
            used = C.CellLimits(used_dl=used_share(cell, int64(0), k), used_ul=used_share(cell, int64(1), k))
            _put(cells[k], _CELL_EXTENDED, used)


@kernel
def observe_conflicts(params: np.ndarray, state: S.State, airs: S.Air, out: np.ndarray) -> None:
    """Fill the zeros of `out`, (B, rows, columns). It is called on its own, so only those who need it compile it."""
    found = np.empty((out.shape[1], conflicts.COLUMNS))
    for b in range(len(out)):
        index, air = state.candidates[b], S.air_of(airs, b)
        count = conflicts.find_conflicts(params[0], state.user[b], state.cell[b], air, index, found)
        for r in range(count):
            row = C.ConflictRow(
                victim=(found[r, conflicts.VICTIM] + 1) / (index.size + len(index)),
                source=(found[r, conflicts.SOURCE] + 1) / (index.size + len(index)),
                extra_prbs=found[r, conflicts.EXTRA_PRBS],
                interference=found[r, conflicts.INTERFERENCE],
            )
            _put(out[b, r], 0, row)
        _scale(out[b].reshape(out[b].size)[: count * out.shape[2]], out.shape[2], _CONFLICT)
