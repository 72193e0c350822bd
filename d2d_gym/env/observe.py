"""The compiled loops that write the observation, whose columns `columns.py` declares."""

from typing import NamedTuple

import numpy as np

from d2d_gym.env import columns as C
from d2d_gym.env.outcome import put
from d2d_gym.jit import formula, hot, int64, kernel, loop, of_network
from d2d_gym.network import energy
from d2d_gym.network import rows as R
from d2d_gym.network import state as S
from d2d_gym.network.demand import clustering_gain, route_prbs
from d2d_gym.network.interference import conflicts, coupled, measured, sidelink
from d2d_gym.network.limited_pair import direct_times, limited_pair, used_share
from d2d_gym.network.params import BASIC, EXTENDED, WITH_LIMITS, Params
from d2d_gym.network.radio.link_budget import distance_m2
from d2d_gym.network.rows import Cells, Links, Users, was_link
from d2d_gym.network.state import RadioState, Reports

_RUN = 16  # rows that are scaled in one vectorised loop
# For each layout, the divisors of that many rows.
_USER, _CANDIDATE, _CELL = (
    tuple(np.tile(C.divisors(layout[key]), _RUN) for layout in C.LAYOUTS) for key in C.FEATURES
)
_CONFLICT = np.tile(C.divisors(C.CONFLICT_FEATURES), _RUN)
# Where the extended columns begin, and where those of the phones' limits do.
_USER_WIDTH, _CANDIDATE_WIDTH, _CELL_WIDTH = map(len, C.LAYOUTS[BASIC].values())
_USER_EXTENDED, _CANDIDATE_EXTENDED, _CELL_EXTENDED = map(len, C.LAYOUTS[EXTENDED].values())


class Seen(NamedTuple):
    """The arrays of a batch of observations."""

    users: np.ndarray  # (B, N, columns)
    candidates: np.ndarray  # (B, N, K, columns)
    cells: np.ndarray  # (B, C, columns)
    time: np.ndarray  # (B, 2)
    action_mask: np.ndarray  # (B, N, choices); (B, N, 0) under masks=False


@loop
@hot
def _scale(values: np.ndarray, divisors: np.ndarray) -> None:
    """Turn flat rows from their units into what is shown."""
    constant, slope = divisors[0], divisors[1]
    for first in range(0, len(values), len(constant)):
        run = values[first : first + len(constant)]
        for f in range(len(run)):
            run[f] /= constant[f] + slope[f] * abs(run[f])


@loop
def observe_users(p: Params, users: Users, cells: Cells, out: np.ndarray) -> None:
    """Fill the basic columns of `out`, (N, columns), and scale all of them."""
    per_s = 1 / (p.n_steps * p.step_s)
    for i in range(len(users.present)):
        k, here = int64(users.serving[i]), users.present[i]
        per_prb = here / cells.prbs[k]
        x_m, y_m = (users.x_m[i] - p.centre_x, users.y_m[i] - p.centre_y) if here else (0.0, 0.0)
        row = C.UserRow(
            x_m=x_m,
            y_m=y_m,
            vx_mps=users.vx_mps[i],
            vy_mps=users.vy_mps[i],
            rate_dl_bps=users.rate_dl_bps[i],
            rate_ul_bps=users.rate_ul_bps[i],
            phi_dl=here * users.phi_dl[i],
            phi_ul=here * users.phi_ul[i],
            phi_dl_trend=here * users.phi_dl_trend[i],
            sinr_dl=users.sinr_dl[i],
            sinr_ul=users.sinr_ul[i],
            ul_power_w=here * users.ul_power_w[i],
            cell_load_dl=cells.direct_dl[k] * per_prb,
            cell_load_ul=cells.direct_ul[k] * per_prb,
            direct_power_w=users.direct_power_w[i],
            direct_energy_w=users.direct_energy_j[i] * per_s,
            allowance_w=energy.allowance_j(p, users, i) * per_s,
            present=here,
            covered_dl=users.covered_dl[i],
            covered_ul=users.covered_ul[i],
            small_cell=here * cells.tier[k],
            was_head=1.0 * (users.role[i] == R.HEAD),
            was_member=1.0 * (users.role[i] == R.MEMBER),
            cell=(k + 1) / len(cells.prbs),
        )
        put(out[i], 0, row)
    _scale(out.reshape(out.size), _USER[p.layout])


@formula
@hot
def _pair_powers_w(p: Params, users: Users, i: int, j: int, phi: float) -> tuple[float, float]:
    """The power of head j and of its only member i, over a link of full power."""
    draw = energy.add(energy.head_draw(p, users, j, j), energy.relay_draw(p, users, i, j, phi))
    return energy.power_w(p, draw), energy.member_power_w(p, users, i, phi)


@formula
@hot
def _put_candidate(
    p: Params,
    per_s: float,
    users: Users,
    i: int,
    j: int,
    phi: float,
    powers_w: tuple[float, float],
    out: np.ndarray,
) -> None:
    row = C.CandidateRow(
        gain_prbs=clustering_gain(users, i, j, phi),
        phi_d2d=phi,
        head_extra_w=powers_w[0] + p.head_standby_w - users.direct_power_w[j],
        member_saved_w=users.direct_power_w[i] - powers_w[1],
        head_allowance_w=energy.allowance_j(p, users, j) * per_s,
        index=(j + 1) / len(users.present),
    )
    put(out, 0, row)


@formula
def _put_nothing(out: np.ndarray) -> None:
    for f in range(len(out)):
        out[f] = 0.0


@loop
@hot
def observe_candidates(p: Params, users: Users, index: np.ndarray, phi: np.ndarray, out: np.ndarray) -> None:
    """Fill the basic columns of `out`, (N, K, columns), for links of full power."""
    per_s = 1 / (p.n_steps * p.step_s)
    for i in range(len(index)):
        for k in range(index.shape[1]):
            if index[i, k] >= 0:
                powers_w = _pair_powers_w(p, users, i, index[i, k], phi[i, k])
                _put_candidate(p, per_s, users, i, index[i, k], phi[i, k], powers_w, out[i, k])
            else:
                _put_nothing(out[i, k])
    _scale(out.reshape(out.size), _CANDIDATE[p.layout])


@loop
def observe_loads(layout: int, cells: Cells, out: np.ndarray) -> None:
    """Fill the basic columns of `out`, (C, columns), and scale all of them."""
    for k in range(len(cells.prbs)):
        prbs = cells.prbs[k]
        row = C.CellRow(
            load_dl=cells.direct_dl[k] / prbs,
            load_ul=cells.direct_ul[k] / prbs,
            prbs=prbs,
            small=cells.tier[k],
        )
        put(out[k], 0, row)
    _scale(out.reshape(out.size), _CELL[layout])


@loop
def observe_mask(p: Params, users: Users, index: np.ndarray, by_assignment: bool, out: np.ndarray) -> None:
    """Direct is always allowed, and so is each user in range."""
    range_m2 = p.d2d_range_m2
    for i in range(len(index) if out.size else 0):
        if by_assignment:
            for j in range(len(index)):
                out[i, j] = distance_m2(users, i, j) <= range_m2
            out[i, i] = 1
        else:
            out[i, 0] = 1
            for k in range(index.shape[1]):
                out[i, k + 1] = index[i, k] >= 0


@loop
def observe_linked(p: Params, users: Users, radio: RadioState, out: np.ndarray) -> None:
    """The mask of the assignment mode, in a scenario that `needs_gains`."""
    for i in range(len(out) if out.size else 0):
        for j in range(len(out)):
            out[i, j] = sidelink.linked(p, users, radio, i, j)
        out[i, i] = 1


@loop
def observe_links(
    p: Params,
    users: Users,
    cells: Cells,
    radio: RadioState,
    index: np.ndarray,
    links: Links,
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
                pair = limited_pair(p, users, i, j, links, e)
                powers_w = pair.head_w, pair.member_w
                if p.layout >= WITH_LIMITS:
                    limits = C.CandidateLimits(
                        head_air_time_dl=pair.time_dl,
                        head_air_time_ul=pair.time_ul,
                        service_loss=pair.service_loss,
                        head_cell_used_dl=used_share(cells, int64(0), int64(users.serving[j])),
                    )
                    put(out[i, k], _CANDIDATE_EXTENDED, limits)
            else:
                head_w, member_w = _pair_powers_w(p, users, i, j, coupled.timed_phi(p, users, i, links, e))
                spared_w = coupled.spared_w(p, users, i, links, e)
                powers_w = head_w - spared_w[0], member_w - spared_w[1]
            _put_candidate(p, per_s, users, i, j, links.phi_mean[e], powers_w, out[i, k])
            if p.layout >= EXTENDED:
                row = C.CandidateExtra(
                    harm_prbs=measured.harm_prbs(
                        users, cells, radio, i, j, links.head_radiated_w[e], links.member_radiated_w[e]
                    ),
                    relief_prbs=measured.relief_prbs(p, users, cells, radio, i, j),
                    same_cell=1.0 * (users.serving[i] == users.serving[j]),
                    was_link=1.0 * (was_link(users, i, j)),
                )
                put(out[i, k], _CANDIDATE_WIDTH, row)
    _scale(out.reshape(out.size), _CANDIDATE[p.layout])


@loop
def observe_extended(
    p: Params,
    users: Users,
    cells: Cells,
    radio: RadioState,
    phone: np.ndarray,
    user_rows: np.ndarray,
    cell_rows: np.ndarray,
) -> None:
    """Fill the columns of the users and the cells beyond the basic ones. `observe_basics` then scales them."""
    if p.layout == BASIC:
        return
    sites = radio.site_activity
    for i in range(len(users.present)):
        k, here = int64(users.serving[i]), users.present[i]
        dl, ul = route_prbs(users, i, i, 0.0)
        row = C.UserExtra(
            direct_prbs=dl + ul,
            dl_spill=here * sites.dl_spill[k],
            ul_spill=here * measured.ul_spill(users, cells, radio, i),
            d2d_interference=here * radio.interference_w[k, i] / p.noise_d2d_w,
            indoor=here * phone[S.INDOOR, i],
        )
        put(user_rows[i], _USER_WIDTH, row)
        if p.layout >= WITH_LIMITS:
            time_dl, time_ul = direct_times(p, users, i)
            limits = C.UserLimits(
                air_time_dl=time_dl, air_time_ul=time_ul, cell_used_dl=here * used_share(cells, int64(0), k)
            )
            put(user_rows[i], _USER_EXTENDED, limits)
    for k in range(len(cells.prbs)):
        of_cell = C.CellExtra(
            last_load_dl=cells.last_dl[k] / cells.prbs[k],
            last_load_ul=cells.last_ul[k] / cells.prbs[k],
            ul_interference=sites.ul_noise_w[k] / p.noise_ul_w - 1,
            dl_spill=sites.dl_spill[k],
        )
        put(cell_rows[k], _CELL_WIDTH, of_cell)
        if p.layout >= WITH_LIMITS:
            used = C.CellLimits(
                used_dl=used_share(cells, int64(0), k), used_ul=used_share(cells, int64(1), k)
            )
            put(cell_rows[k], _CELL_EXTENDED, used)


@formula
def observe_basics(p: Params, t: int, users: Users, cells: Cells, seen: Seen) -> None:
    """The time, and the basic columns of the users and the cells, after t steps."""
    observe_users(p, users, cells, seen.users)
    observe_loads(p.layout, cells, seen.cells)
    seen.time[0], seen.time[1] = 1 - t / p.n_steps, 1 / p.n_steps


@kernel
def observe_conflicts(params: np.ndarray, batch: Reports, out: np.ndarray) -> None:
    """Fill the zeros of `out`, (B, rows, columns). It is called on its own, so only those who need it compile it."""
    found = np.empty((out.shape[1], conflicts.COLUMNS))
    for b in range(len(out)):
        users, cells, index, radio, _ = of_network(batch, b)
        count = conflicts.find_conflicts(params[0], users, cells, radio, index, found)
        for r in range(count):
            row = C.ConflictRow(
                victim=(found[r, conflicts.VICTIM] + 1) / (index.size + len(index)),
                source=(found[r, conflicts.SOURCE] + 1) / (index.size + len(index)),
                extra_prbs=found[r, conflicts.EXTRA_PRBS],
                interference=found[r, conflicts.INTERFERENCE],
            )
            put(out[b, r], 0, row)
        _scale(out[b].reshape(out[b].size)[: count * out.shape[2]], _CONFLICT)
