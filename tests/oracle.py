"""The paper's network model in plain NumPy: slow, literal, and sharing no formula with the simulator.

Only the random draws (sites, paths, traffic classes, shadowing amplitudes) are taken from the simulator.
"""

from typing import NamedTuple

import numpy as np

from d2d_gym.network import rows

SUBFRAME_S = 1e-3
# The SINR in dB needed for CQI 1 to 15, and the bits per symbol of 3GPP TS 36.213, table 7.2.3-1.
CQI_DB = [-6.7, -4.7, -2.3, 0.2, 2.4, 4.3, 5.9, 8.1, 10.3, 11.7, 14.1, 16.3, 18.7, 21.0, 22.7]
CQI_CODE_RATES = [78, 120, 193, 308, 449, 602, 378, 490, 616, 466, 567, 666, 772, 873, 948]
CQI_BITS = np.floor(np.repeat([2, 4, 6], [6, 3, 6]) * CQI_CODE_RATES / 1024 * 1e4 + 0.5) / 1e4  # as printed


class World(NamedTuple):
    sites_m: np.ndarray  # (sites, 2), those that serve first
    small: np.ndarray  # (sites,)
    paths_m: np.ndarray  # (steps + 1, users, 2)
    dl_bps: np.ndarray  # (users,)
    ul_bps: np.ndarray  # (users,)
    field: np.ndarray  # (sites + 1 or 0, waves, 2)

    @classmethod
    def of(cls, worlds, b=0):
        sites, user = worlds.sites[b].copy(), worlds.user[b].copy()
        rates = user[rows.CLASS_DL], user[rows.CLASS_UL]
        return cls(
            sites[:, :2], sites[:, 2] == rows.SMALL, worlds.paths[b].copy(), *rates, worlds.field[b].copy()
        )

    def shadowing_db(self, xy):
        """(points, sites): a sum of plane waves, whose amplitudes are stored as log2 gains."""
        if not len(self.field):
            return 0.0
        phase = xy @ self.field[-1].T
        log2_gain = np.cos(phase) @ self.field[:-1, :, 0].T + np.sin(phase) @ self.field[:-1, :, 1].T
        return 10 * np.log10(2**log2_gain)


def linear(db):
    return 10 ** (db / 10)


def watts(dbm):
    return linear(dbm) / 1000


def distances(a, b):
    return np.linalg.norm(a[:, None] - b[None], axis=2)


def outage_db(s):
    return max(s.outage_db, CQI_DB[0]) if s.link_model == "cqi" else s.outage_db


def phi(s, sinr):
    """φ = T^s / η, with η from eq. (1) or the CQI table. A link in outage is priced as at the threshold."""
    sinr_db = np.maximum(10 * np.log10(sinr), outage_db(s))
    if s.link_model == "cqi":
        eta = 12 * 14 * s.prb_hz / 180e3 * CQI_BITS[np.searchsorted(CQI_DB, sinr_db, side="right") - 1]
    else:
        eta = SUBFRAME_S * s.attenuation * s.prb_hz * np.log2(1 + linear(np.minimum(sinr_db, s.sinr_cap_db)))
    return SUBFRAME_S / eta


def head_limits(s):
    """M^{C,d}, M^{C,u}, M^H and M^M of Appendix A."""
    uplink = (s.max_prbs_head_ul, s.max_prbs_to_member, s.max_prbs_to_head)
    return s.max_prbs_head_dl or s.max_prbs_dl, *(limit or s.max_prbs_ul for limit in uplink)


class Network:
    """The links of one world at step t. The links of absent users mean nothing, and they offer no traffic."""

    def __init__(self, s, world, t):
        self.s, self.n = s, s.n_users
        self.users = np.arange(self.n)
        self.present = ~np.isnan(world.paths_m[t, :, 0])
        self.xy = np.nan_to_num(world.paths_m[t])
        self.dl_bps, self.ul_bps = world.dl_bps * self.present, world.ul_bps * self.present
        self.small = world.small[: s.n_cells]
        self.prbs = np.where(self.small, s.small_prbs, s.macro_prbs)
        self._thermal_w = watts(s.noise_dbm_hz) * s.prb_hz
        self._cellular_links(world)
        self._d2d_links()

    def _cellular_links(self, world):
        s, d = self.s, distances(self.xy, world.sites_m)
        macro_db = s.macro_path_loss(np.maximum(d, s.macro_min_distance_m))
        small_db = s.small_path_loss(np.maximum(d, s.small_min_distance_m))
        h = linear(world.shadowing_db(self.xy) - np.where(world.small, small_db, macro_db))
        per_prb_w = watts(s.small_power_dbm) / s.small_prbs, watts(s.macro_power_dbm) / s.macro_prbs
        received_w = h * np.where(world.small, *per_prb_w)
        interferes = (world.small[:, None] == world.small) & ~np.eye(len(world.small), dtype=bool)
        sinr = received_w / (received_w @ interferes + self._thermal_w * linear(s.ue_noise_figure_db))
        merit = {
            "sinr": sinr,
            "rsrp": received_w,
            "rsrp-expanded": received_w * linear(s.range_expansion_db * world.small),
        }[s.association]
        best = merit[:, : s.n_cells].argmax(axis=1)
        self.serving = np.where(self.present, best, -1)
        self.sinr_dl, h = sinr[self.users, best], h[self.users, best]
        self.ul_power_w = np.minimum(
            watts(s.p0_dbm) * h**-s.compensation, watts(s.ue_power_dbm) / s.max_prbs_ul
        )
        noise_w = self._thermal_w * linear(s.bs_noise_figure_db) * linear(s.ul_interference_db)
        self.sinr_ul = self.ul_power_w * h / noise_w
        self.phi_dl, self.phi_ul = phi(s, self.sinr_dl), phi(s, self.sinr_ul)
        self.covered_dl = self.present & (self.sinr_dl >= linear(outage_db(s)))
        self.covered_ul = self.present & (self.sinr_ul >= linear(outage_db(s)))

    def _d2d_links(self):
        s, d = self.s, distances(self.xy, self.xy)
        self.d2d_w = watts(s.d2d_power_dbm) / s.max_prbs_ul
        h = linear(-s.d2d_path_loss(np.maximum(d, s.d2d_min_distance_m)))
        sinr = (
            self.d2d_w * h / (self._thermal_w * linear(s.ue_noise_figure_db) * linear(s.d2d_interference_db))
        )
        both = self.present[:, None] & self.present & ~np.eye(self.n, dtype=bool)
        self.in_range = both & (sinr >= linear(outage_db(s))) & (d <= s.d2d_range_m)
        self.phi_d2d = np.where(self.in_range, phi(s, sinr), np.inf)

    def gains(self):
        """G[i, j] of Lemma 2; -inf out of range."""
        link = np.where(self.in_range, self.phi_d2d, 0)
        down = self.dl_bps[:, None] * (self.phi_dl[:, None] - self.phi_dl - link.T)
        up = self.ul_bps[:, None] * (self.phi_ul[:, None] - self.phi_ul - link)
        return np.where(self.in_range, down + up, -np.inf)

    def candidates(self, last_head=None):
        """(N, K): each user's heads in range from the largest gain down, then -1."""
        k, index = self.s.n_candidates, np.full((self.n, self.s.n_candidates), -1)
        offered = self.in_range
        if self.s.gaining_candidates:
            last_head = self.users if last_head is None else last_head
            offered = offered & ((self.gains() > 0) | (last_head[:, None] == self.users))
        order = np.argsort(np.where(offered, -self.gains(), np.inf), axis=1, kind="stable")[:, :k]
        index[:, : order.shape[1]] = np.where(np.take_along_axis(offered, order, axis=1), order, -1)
        return index

    def is_valid(self, head):
        """The ILP's constraints: each member is in range of a head who is served directly."""
        return all(j == i or (head[j] == j and self.in_range[i, j]) for i, j in enumerate(head))

    def members(self, head, j):
        return [i for i in np.flatnonzero(head == j) if i != j]

    def roles(self, head):
        """0 direct, 1 head, 2 member."""
        return np.where(head != self.users, 2, np.bincount(head, minlength=self.n) > 1)

    def prbs_needed(self, head):
        """Ñ^d_k and Ñ^u_k, eqs. (4) and (5); with everyone direct, eqs. (2) and (3)."""
        dl, ul = np.zeros(len(self.prbs)), np.zeros(len(self.prbs))
        for j in np.flatnonzero(self.present & (head == self.users)):
            k, cluster = self.serving[j], head == j
            dl[k] += self.phi_dl[j] * self.dl_bps[cluster].sum()
            ul[k] += self.phi_ul[j] * self.ul_bps[cluster].sum()
            for i in self.members(head, j):
                ul[k] += self.phi_d2d[i, j] * self.ul_bps[i] + self.phi_d2d[j, i] * self.dl_bps[i]
        return dl, ul

    def served_share(self, dl, ul):
        """Per cell: one factor for all users, set by the tighter band."""
        return 1 / np.maximum(1, np.maximum(dl, ul) / self.prbs)

    def sent(self, head):
        """The share of each user's download and upload that is sent."""
        share = self.served_share(*self.prbs_needed(head))[self.serving[head]]
        return share, share

    def prbs_used(self, head):
        """(2, cells): in the downlink and in the uplink band."""
        needed = np.array(self.prbs_needed(head))
        return needed * self.served_share(*needed)

    def served_bps(self, head):
        """Each user's downlink and uplink throughput."""
        down, up = self.sent(head)
        return down * self.dl_bps * self.covered_dl[head], up * self.ul_bps * self.covered_ul[head]

    def service_loss(self, direct_bps, served_bps):
        """The share of its offered traffic that each user is served less, in the worse of its directions."""
        offered = np.array([self.dl_bps, self.ul_bps])
        less = np.maximum(0, np.subtract(direct_bps, served_bps))
        return np.divide(less, offered, out=np.zeros_like(less), where=offered > 0).max(axis=0)

    def theta(self, downlink_time, uplink_time):
        both = downlink_time + uplink_time
        return both if self.s.duplex == "half" else np.maximum(downlink_time, uplink_time)

    def _power_w(self, downlink_time, uplink_time, radiated_w):
        """Eqs. (15) and (16)."""
        s, theta = self.s, self.theta(downlink_time, uplink_time)
        return theta * (s.connected_power_w - s.idle_power_w) + s.idle_power_w + radiated_w

    def head_power_w(self, j, members=()):
        """Eq. (17) and Appendix A for a head; without members, for a user who is not clustered."""
        s, cluster = self.s, [j, *members]
        from_bs = self.phi_dl[j] * sum(self.dl_bps[i] for i in cluster)
        to_bs = self.phi_ul[j] * sum(self.ul_bps[i] for i in cluster)
        from_members = sum(self.ul_bps[i] * self.phi_d2d[i, j] for i in members)
        to_members = sum(self.dl_bps[i] * self.phi_d2d[j, i] for i in members)
        most_dl, most_ul, most_to_member, most_to_head = head_limits(s)
        if not len(members):
            most_dl, most_ul = s.max_prbs_dl, s.max_prbs_ul
        uplink_time = to_bs / most_ul + to_members / most_to_member + from_members / most_to_head
        radiated_w = self.ul_power_w[j] * to_bs + self.d2d_w * to_members
        return self.present[j] * self._power_w(from_bs / most_dl, uplink_time, radiated_w)

    def member_power_w(self, i, j):
        """A member sends and receives in the uplink band, one after the other."""
        sent, received = self.ul_bps[i] * self.phi_d2d[i, j], self.dl_bps[i] * self.phi_d2d[j, i]
        *_, most_to_member, most_to_head = head_limits(self.s)
        return self._power_w(0.0, sent / most_to_head + received / most_to_member, self.d2d_w * sent)

    def power_w(self, head):
        return np.array(
            [
                self.head_power_w(i, self.members(head, i)) if j == i else self.member_power_w(i, j)
                for i, j in enumerate(head)
            ]
        )
