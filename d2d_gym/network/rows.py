"""The tables of a network's state, and what each of their rows means. `state.py` groups them.

`users.phi_dl[i]` is φ^d of user i, and `cells.prbs[k]` the capacity of cell k. Where two rows form a pair, such as
`users.phi`, the downlink comes first. A table that is `released` takes new rows at its end only, since snapshots show
its array and pickles hold it.
"""

import numpy as np

from d2d_gym.jit import Row, Span, Table, formula, hot, loop

DIRECT, HEAD, MEMBER = range(3)  # a user's role
MACRO, SMALL, D2D = range(3)  # a site's tier, and the third kind of link


class Users(Table, released=True):
    """The users in the coming step: in the truth as they are, and in the reports as they were measured."""

    x_m, y_m = Row(), Row()  # NaN while absent
    vx_mps, vy_mps = Row(), Row()  # over the last step
    present = Row()
    class_dl_bps, class_ul_bps = Row(), Row()  # of the user's traffic class
    rate_dl_bps, rate_ul_bps = Row(), Row()  # offered now; 0 while absent
    serving = Row()  # the cell; -1 while absent
    # Under load coupling the true costs depend on the action, so the truth has those of fixed interference here.
    sinr_dl, sinr_ul = Row(), Row()  # linear
    phi_dl, phi_ul = Row(), Row()  # PRBs for each bit/s
    covered_dl, covered_ul = Row(), Row()  # 0 in outage
    phi_dl_trend = Row()  # the relative change since the last step; in the reports only
    ul_power_w = Row()  # on each PRB towards the cell
    direct_power_w = Row()  # without clusters
    role = Row()  # This row and the next three are the reports' copy of `UserHistory`.
    energy_j, direct_energy_j, potential = Row(), Row(), Row()
    gain = Row()  # of the serving link, linear
    last_link = Row()  # the reports' copy of `UserHistory`
    direct_served_dl_bps, direct_served_ul_bps = Row(), Row()  # without clusters
    link_age = Row()  # the reports' copy of `UserHistory`

    position_m = Span(x_m, y_m)
    velocity_mps = Span(vx_mps, vy_mps)
    class_bps = Span(class_dl_bps, class_ul_bps)
    rate_bps = Span(rate_dl_bps, rate_ul_bps)
    sinr = Span(sinr_dl, sinr_ul)
    phi = Span(phi_dl, phi_ul)
    covered = Span(covered_dl, covered_ul)
    account = Span(role, potential)
    direct_served_bps = Span(direct_served_dl_bps, direct_served_ul_bps)


class Cells(Table, released=True):
    """The cells in the coming step. The rows named `last_` are the reports' copy of `CellHistory`."""

    tier = Row()
    prbs = Row()  # the capacity of each band
    direct_dl, direct_ul, direct_covered_dl_bps = Row(), Row(), Row()  # the `Load` without clusters
    last_dl, last_ul = Row(), Row()
    last_direct_dl, last_direct_ul = Row(), Row()
    last_signalling = Row()
    direct_error = Row()  # the error of the fixed point without clusters, the same in every cell
    last_covered_dl_bps = Row()
    direct_used_dl, direct_used_ul = Row(), Row()  # PRBs used without clusters

    direct_load = Span(direct_dl, direct_covered_dl_bps)
    last_load = Span(last_dl, last_ul)
    last_direct_load = Span(last_direct_dl, last_direct_ul)
    direct_used = Span(direct_used_dl, direct_used_ul)


class Load(Table, released=True):
    """What the traffic asks of each cell."""

    dl_prbs, ul_prbs = (
        Row(),
        Row(),
    )  # needed in each band. D2D links count against the uplink of the head's cell.
    covered_dl_bps = Row()  # offered over links that are not in outage


class Links(Table, released=True):
    """D2D links. Down is from the head to the member."""

    phi_down, phi_up = Row(), Row()
    phi_mean = Row()  # weighted by the member's traffic; `phi_down` if it has none
    head_radiated_w, member_radiated_w = Row(), Row()
    lost_down, lost_up = Row(), Row()  # 1 in outage; known only once the link has carried a step

    phi_each_way = Span(phi_down, phi_up)
    lost = Span(lost_down, lost_up)


class UserHistory(Table):
    """What the steps so far have left behind for each user."""

    role = Row()  # in the last step
    energy_j, direct_energy_j = Row(), Row()  # since the episode began: E, and Ẽ of the twin without clusters
    potential = Row()  # the user's part of the reward's Φ
    last_link = Row()  # 1 + the user's head in the last step; 0 if it was no member
    link_age = Row()  # the steps for which that link has been held, its set-up included
    phi_dl = Row()  # at the end of the last step; 0 in outage

    account = Span(role, potential)


class CellHistory(Table):
    """Each cell in the last step."""

    dl_prbs, ul_prbs, covered_dl_bps = Row(), Row(), Row()  # its `Load`
    direct_dl, direct_ul = Row(), Row()  # PRBs needed without clusters
    signalling = Row()  # PRBs for the links that were new

    load = Span(dl_prbs, covered_dl_bps)
    direct_load = Span(direct_dl, direct_ul)


class PhoneActivity(Table, dtype=np.float32):
    """Each phone in one step. A sensitivity is the extra PRBs that one more watt of interference would cost."""

    emission_w = Row()  # on each PRB of the uplink band, averaged over the band
    link_cell, link_tier = Row(), Row()  # of the cell whose PRBs it used
    dl_sensitivity, d2d_sensitivity = Row(), Row()


class CellActivity(Table):
    """Each cell in one step."""

    dl_share = Row()  # of the band that it occupied
    ul_sensitivity = Row()


class SiteReports(Table):
    """Each site as the network measures it, also one that serves nobody."""

    dl_share, ul_sensitivity = (
        Row(),
        Row(),
    )  # as in `CellActivity`. A site that serves nobody is taken to be full.
    ul_noise_w = Row()  # noise and interference
    dl_spill = Row()  # the extra PRBs that other cells need for each of its downlink PRBs
    tier = Row()


@formula
def was_link(users: Users | UserHistory, i: int, j: int) -> bool:
    """Whether j was user i's head in the last step."""
    return users.last_link[i] == j + 1


@loop
@hot
def copy_row(source: np.ndarray, target: np.ndarray) -> None:
    """`target[:] = source`, which Numba compiles slowly."""
    for i in range(len(target)):
        target[i] = source[i]


@loop
def copy_rows(source: np.ndarray, target: np.ndarray) -> None:
    """The same for each row that `target` has. Both have rows of one length."""
    copy_row(source.reshape(source.size), target.reshape(target.size))


@loop
def clear(rows: np.ndarray) -> None:
    """`rows[:] = 0`, likewise."""
    for row in range(len(rows)):
        for i in range(rows.shape[1]):
            rows[row, i] = 0
