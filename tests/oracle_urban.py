"""Load coupling, D2D power control, phone limits and the measured costs, flow by flow, in plain NumPy and float64."""

import copy
from typing import NamedTuple

import numpy as np
from oracle import Network, head_limits, linear, outage_db, phi, watts
from oracle_channels import d2d_gains_db, offsets, site_gains_db
from oracle_episode import Episode, squash

from d2d_gym.network import state

# The four hops that a user's traffic can take. A download takes the even ones, and an upload the odd ones.
FROM_SITE, TO_SITE, TO_MEMBER, TO_HEAD = range(4)


class Flows(NamedTuple):
    """One transmission each. Nodes 0 to N − 1 are the phones, and the sites follow."""

    sender: np.ndarray
    hearer: np.ndarray
    cell: np.ndarray  # whose PRBs it takes
    down: np.ndarray  # in the downlink band
    bps: np.ndarray
    power_w: np.ndarray  # for each PRB
    hop: np.ndarray
    carried: np.ndarray  # (flows, users): the bit/s of each user in it
    share: np.ndarray = None  # of the band that it occupies
    sinr: np.ndarray = None
    slope: np.ndarray = None  # PRBs more for each watt of interference


class UrbanNetwork(Network):
    """One step. `gains` may replace the oracle's own: linear, (users, sites) and (users, users)."""

    def __init__(self, s, city, t, gains=None):
        self.city, self._gains, self.by_load = city, gains, s.interference == "load"
        super().__init__(s, city.world, t)
        if len(city.offered):
            self.dl_bps, self.ul_bps = city.offered[t].T * self.present

    def _cellular_links(self, world):
        """Association as at full load, and the links under fixed interference."""
        s, n, small = self.s, self.n, world.small
        h, d2d = self._gains or (linear(db(s, self.city, self.xy)) for db in (site_gains_db, d2d_gains_db))
        h, d2d = h * self.present[:, None], d2d * np.outer(self.present, self.present)
        self.h = np.block([[d2d, h], [h.T, np.zeros((len(small), len(small)))]])
        self.site_w = np.where(
            small, watts(s.small_power_dbm) / s.small_prbs, watts(s.macro_power_dbm) / s.macro_prbs
        )
        rise_ul, rise_d2d = (0, 0) if self.by_load else (s.ul_interference_db, s.d2d_interference_db)
        self.noise_dl = self._thermal_w * linear(s.ue_noise_figure_db)
        self.noise_ul = self._thermal_w * linear(s.bs_noise_figure_db + rise_ul)
        self.noise_d2d = self.noise_dl * linear(rise_d2d)
        self.rivals = (small[:, None] == small) & ~np.eye(len(small), dtype=bool)  # other sites of the tier
        received = h * self.site_w
        sinr = received / (received @ self.rivals + self.noise_dl)
        bias = linear(s.range_expansion_db * small * (s.association == "rsrp-expanded"))
        self.k = (sinr if s.association == "sinr" else received * bias)[:, : s.n_cells].argmax(axis=1)
        self.serving = np.where(self.present, self.k, -1)
        self.gain = np.maximum(h[self.users, self.k], 1e-200)
        self.ul_power_w = np.minimum(
            watts(s.p0_dbm) * self.gain**-s.compensation, watts(s.ue_power_dbm) / s.max_prbs_ul
        )
        self.outside_w = received[:, s.n_cells :] @ self.rivals[s.n_cells :]  # (users, sites): always full
        self.ul_heard, self.dl_spill = np.zeros((2, s.n_cells))
        self.heard, self.harm = np.zeros((2, n, n, s.n_cells))
        self._set_cellular(sinr[self.users, self.k], self.ul_power_w * self.gain / self.noise_ul)

    def _set_cellular(self, sinr_dl, sinr_ul):
        self.sinr_dl, self.sinr_ul = np.maximum([sinr_dl, sinr_ul], 1e-300)
        self.phi_dl, self.phi_ul = phi(self.s, self.sinr_dl), phi(self.s, self.sinr_ul)
        self.covered_dl, self.covered_ul = (
            x >= linear(outage_db(self.s)) for x in (self.sinr_dl, self.sinr_ul)
        )

    def _d2d_links(self):
        s, h = self.s, np.maximum(self.h[: self.n, : self.n], 1e-200)
        self.d2d_w = np.full(h.shape, watts(s.d2d_power_dbm) / s.max_prbs_ul)  # from row to column
        if s.d2d_power_control:
            self.d2d_w = np.minimum(self.d2d_w, linear(s.d2d_over_uplink_db) * self.ul_power_w[:, None])
            self.d2d_w = np.minimum(self.d2d_w, linear(s.d2d_target_snr_db) * self.noise_d2d / h)
        self.signal_w = self.d2d_w * h
        hears = self.signal_w / self.noise_d2d >= linear(outage_db(s))
        self.in_range = hears & hears.T & (np.abs(offsets(s, self.xy, self.xy)) <= s.d2d_range_m)
        self._set_d2d()

    def _set_d2d(self):
        """The SINR each way between member i and head j, on the PRBs of j's cell."""
        i, j = np.indices((self.n, self.n))
        self.sinr_down = self.signal_w.T / (self.noise_d2d + self.heard[i, j, self.k[j]])
        self.sinr_up = self.signal_w / (self.noise_d2d + self.heard[j, i, self.k[j]])
        self.phi_down, self.phi_up = phi(self.s, self.sinr_down), phi(self.s, self.sinr_up)

    def flows(self, head):
        rows = []
        for i in np.flatnonzero(self.present):
            j, k = head[i], self.k[head[i]]
            site, whose = self.n + k, head == i if j == i else self.users == i
            dl, ul = self.dl_bps * whose, self.ul_bps * whose
            if j == i:
                rows.append((site, i, k, True, dl.sum(), self.site_w[k], FROM_SITE, dl))
                rows.append((i, site, k, False, ul.sum(), self.ul_power_w[i], TO_SITE, ul))
            else:
                rows.append((j, i, k, False, dl.sum(), self.d2d_w[j, i], TO_MEMBER, dl))
                rows.append((i, j, k, False, ul.sum(), self.d2d_w[i, j], TO_HEAD, ul))
        kinds, rows = (int, int, int, bool, float, float, int, float), [row for row in rows if row[4] > 0]
        f = Flows(*(np.array([row[c] for row in rows], kind) for c, kind in enumerate(kinds)))
        return f._replace(carried=f.carried.reshape(-1, self.n))

    def _occupied(self, head, f, cost):
        """The share of its band that each flow occupies, given each flow's φ."""
        if not self.s.phone_limits:
            together = (f.down[:, None] == f.down) & (f.cell[:, None] == f.cell)
            return f.bps * cost / np.maximum(together @ (f.bps * cost), self.prbs[f.cell])
        needs = f.carried * cost[:, None]
        hops = np.array([needs[f.hop == hop].sum(axis=0) for hop in range(4)])
        sent = self._fit_cells(head, hops, *self._fit_phones(head, hops))
        return (needs * np.array(sent)[f.hop % 2]).sum(axis=1) / self.prbs[f.cell]

    def settle(self, head):
        """The flows at the fixed point, far beyond the simulator's tolerance."""
        s, f = self.s, self.flows(head)
        same_band = f.down[:, None] == f.down
        coupling = (
            self.h[f.hearer[:, None], f.sender] * f.power_w * same_band * self.rivals[f.cell[:, None], f.cell]
        )
        noise = np.where(f.hearer >= self.n, self.noise_ul, self.noise_d2d)
        noise[f.down] = self.noise_dl + self.outside_w[f.hearer[f.down], f.cell[f.down]]
        signal, share = f.power_w * self.h[f.sender, f.hearer], np.zeros(len(f.bps))
        for _ in range(5000):
            disturbance = noise + coupling @ share
            prbs = f.bps * phi(s, signal / disturbance)
            new = self._occupied(head, f, prbs / f.bps)
            if np.allclose(new, share, rtol=1e-10, atol=0):
                break
            share = (share + new) / 2
        else:
            raise AssertionError("the oracle found no fixed point")
        smooth, sinr = s.replace(link_model="shannon", outage_db=outage_db(s)), signal / disturbance
        slope = prbs * (phi(smooth, sinr / (1 + 1e-7)) / phi(smooth, sinr) - 1) / (1e-7 * disturbance)
        return f._replace(share=share, sinr=sinr, slope=slope)

    def measured(self, f):
        """These channels under the flows `f`, as a network would measure them. Absent phones have no gain."""
        if not self.by_load:
            return self
        net, n, cells = copy.copy(self), self.n, np.arange(self.s.n_cells)
        foreign = self.rivals[cells[:, None], f.cell]  # (cells, flows)
        down, up, sent_w = foreign & f.down, foreign & ~f.down, f.share * f.power_w
        dl_heard = (self.h[:n, f.sender] * sent_w * down[self.k]).sum(axis=1) + self.outside_w[
            self.users, self.k
        ]
        net.ul_heard = (self.h[n + cells][:, f.sender] * sent_w * up).sum(axis=1)
        net._set_cellular(
            self.site_w[self.k] * self.gain / (self.noise_dl + dl_heard),
            self.ul_power_w * self.gain / (self.noise_ul + net.ul_heard[self.k]),
        )
        # [u, v, k]: for phone u on a link of cell k with peer v, whose old flows no longer count.
        net.heard, net.harm = (
            (self.h[:n, ends] * weight)[:, None] * (ends != self.users[:, None]) @ up.T
            for ends, weight in ((f.sender, sent_w), (f.hearer, f.slope))
        )
        full = np.bincount(f.cell, f.share * f.down, len(cells)) > 1 - 1e-8
        victims = (self.h[n + cells][:, f.hearer] * f.slope * down).sum(axis=1)
        net.dl_spill = victims * self.site_w[cells] / self.prbs * ~full
        net._set_d2d()
        return net

    def truly(self, head):
        """The network with the true φ of each link that this clustering uses, and its flows."""
        if not self.by_load:
            return self, None
        f = self.settle(head)
        net = self.measured(f)
        for sender, hearer, sinr in zip(f.sender, f.hearer, f.sinr, strict=True):
            if (
                max(sender, hearer) < self.n
            ):  # the measured cellular links of this step's flows are the true ones
                way, at = ("down", (hearer, sender)) if head[hearer] == sender else ("up", (sender, hearer))
                np.testing.assert_allclose(getattr(net, f"sinr_{way}")[at], sinr, rtol=1e-8)
            else:
                ours = net.sinr_dl[hearer] if sender >= self.n else net.sinr_ul[sender]
                np.testing.assert_allclose(ours, sinr, rtol=1e-8)
        return net, f

    def link_prbs(self):
        """[i, j]: the D2D PRBs from head j to member i, and back."""
        return self.dl_bps[:, None] * self.phi_down, self.ul_bps[:, None] * self.phi_up

    def mean_phi(self):
        bps = (self.dl_bps + self.ul_bps)[:, None]
        mean = np.where(bps > 0, sum(self.link_prbs()) / np.maximum(bps, 1e-30), self.phi_down)
        return np.where(self.in_range, mean, np.inf)

    def gains(self):
        cellular = self.dl_bps[:, None] * (self.phi_dl[:, None] - self.phi_dl)
        cellular += self.ul_bps[:, None] * (self.phi_ul[:, None] - self.phi_ul)
        return np.where(self.in_range, cellular - sum(self.link_prbs()), -np.inf)

    def ul_spill(self):
        return self.ul_power_w * self.harm[self.users, self.users, self.k] / self.prbs[self.k]

    def side_effects(self):
        """[i, j]: harm and relief."""
        (i, j), (down, up) = np.indices((self.n, self.n)), self.link_prbs()
        harm = down * self.d2d_w.T * self.harm[j, i, self.k[j]] + up * self.d2d_w * self.harm[i, j, self.k[j]]
        dl, ul = self.phi_dl * self.dl_spill[self.k], self.phi_ul * self.ul_spill()
        relief = self.dl_bps[i] * (dl[i] - dl[j]) + self.ul_bps[i] * (ul[i] - ul[j])
        if self.s.phone_limits:
            most_dl, most_ul, *_ = head_limits(self.s)
            relief = 0
            for bps, cost, spill, alone, as_head in (
                (self.dl_bps, self.phi_dl, self.dl_spill[self.k], self.s.max_prbs_dl, most_dl),
                (self.ul_bps, self.phi_ul, self.ul_spill(), self.s.max_prbs_ul, most_ul),
            ):
                before = np.minimum(bps * cost, alone) * spill
                relief += before[i] + before[j] - np.minimum((bps[i] + bps[j]) * cost[j], as_head) * spill[j]
        return harm / self.prbs[self.k[j]], relief

    def hops(self, head):
        """(4, users): the PRBs that each user's traffic needs on each hop."""
        i, member = self.users, head != self.users
        d2d = member * self.phi_down[i, head], member * self.phi_up[i, head]
        return np.array([self.phi_dl[head], self.phi_ul[head], *d2d]) * self._both(self.dl_bps, self.ul_bps)

    @staticmethod
    def _both(down, up):
        """Values for each user's download and upload, as values for each hop."""
        return np.array([down, up, down, up])

    def _in_cells(self, head, hops):
        """(2, cells): these PRBs in the downlink and in the uplink band."""
        bands = hops[FROM_SITE], hops[TO_SITE:].sum(axis=0)
        return np.array([np.bincount(self.k[head], prbs, len(self.prbs)) for prbs in bands])

    def _sender_w(self, head):
        """(4, users): what a phone radiates for each PRB of that hop."""
        i = self.users
        return np.array([np.zeros(self.n), self.ul_power_w[head], self.d2d_w[head, i], self.d2d_w[i, head]])

    def _air_times(self, head, hops):
        """(4, users): the air time that these PRBs take."""
        s, clustered = self.s, self.roles(head) > 0
        most = np.outer(head_limits(s), np.ones(self.n))
        most[FROM_SITE, ~clustered], most[TO_SITE, ~clustered] = s.max_prbs_dl, s.max_prbs_ul
        if s.phone_limits:  # no more PRBs at a time than the phone's power covers
            full_w = watts(np.array([[s.ue_power_dbm], [s.d2d_power_dbm], [s.d2d_power_dbm]]))
            most[TO_SITE:] = np.minimum(most[TO_SITE:], full_w / self._sender_w(head)[TO_SITE:])
        return hops / most

    def phone_times(self, head, hops):
        """Each phone's air time in the downlink and in the uplink band. A D2D flow takes it at both ends."""
        time = self._air_times(head, hops)
        downlink, uplink = (
            np.bincount(head, x, self.n) for x in (time[FROM_SITE], time[TO_SITE:].sum(axis=0))
        )
        return downlink, uplink + time[TO_MEMBER] + time[TO_HEAD]

    def _fit_phones(self, head, hops):
        """Steps 1 and 2 of "Phone limits" in docs/reference/urban.md: what is left of each download and upload."""
        downlink, uplink = self.phone_times(head, hops)
        if self.s.duplex == "half":
            share = 1 / np.maximum(1, downlink + uplink)[head]
            return share, share
        d = 1 / np.maximum(1, downlink)[head]
        u = 1 / np.maximum(1, self.phone_times(head, hops * self._both(d, np.ones(self.n)))[1])[head]
        return np.where(head != self.users, d * u, d), u

    def _fit_cells(self, head, hops, down, up):
        """Steps 3 and 4."""
        k = self.k[head]
        down = down / np.maximum(1, self._in_cells(head, hops * self._both(down, up))[0] / self.prbs)[k]
        u = 1 / np.maximum(1, self._in_cells(head, hops * self._both(down, up))[1] / self.prbs)[k]
        return np.where(head != self.users, down * u, down), up * u

    def prbs_needed(self, head):
        return tuple(self._in_cells(head, self.hops(head)))

    def sent(self, head):
        if not self.s.phone_limits:
            return super().sent(head)
        return self._fit_cells(head, self.hops(head), *self._fit_phones(head, self.hops(head)))

    def prbs_used(self, head):
        return self._in_cells(head, self.hops(head) * self._both(*self.sent(head)))

    def served_bps(self, head):
        lost = (
            (head != self.users) & (sinr[self.users, head] < linear(outage_db(self.s)))
            for sinr in (self.sinr_down, self.sinr_up)
        )
        return tuple(bps * ~gone for bps, gone in zip(super().served_bps(head), lost, strict=True))

    def phones(self, head, sent=None):
        """Each phone's power, air time and radiated watts. Without `phone_limits`, all offered traffic costs them."""
        hops = self.hops(head)
        if self.s.phone_limits:
            hops = hops * self._both(*(sent or self.sent(head)))
        times, sent_w = self.phone_times(head, hops), hops * self._sender_w(head)
        radiated_w = np.bincount(head, sent_w[TO_SITE] + sent_w[TO_MEMBER], self.n) + sent_w[TO_HEAD]
        return self.present * self._power_w(*times, radiated_w), self.theta(*times), radiated_w

    def power_w(self, head):
        return self.phones(head)[0]

    def _only(self, j, members):
        """The clustering with this one cluster, and the shares that are sent in cells with room."""
        head = self.users.copy()
        head[list(members)] = j
        return head, self._fit_phones(head, self.hops(head))

    def head_power_w(self, j, members=()):
        return self.phones(*self._only(j, members))[0][j]

    def member_power_w(self, i, j):
        return self.phones(*self._only(j, [i]))[0][i]

    def pair_limits(self, i, j):
        """The air time that head j would need in each band, and what the pair would lose in a cell with room."""
        served = []
        for members in ([], [i]):
            head, (down, up) = self._only(j, members)
            served.append(
                (down * self.dl_bps * self.covered_dl[head], up * self.ul_bps * self.covered_ul[head])
            )
        downlink, uplink = self.phone_times(head, self.hops(head))
        return downlink[j], uplink[j], self.service_loss(*served).sum()


def levelled(share):
    return share * 0.4 / (np.abs(share) + 0.4)


class UrbanEpisode(Episode):
    """`direct` is the coming step without clusters, `seen` the same as measured, and `net` the one being priced.

    `gains` is a function that gives the coming step's gains in place of the oracle's own.
    """

    def __init__(self, s, city, action_mode="candidates", gains=lambda: None):
        self.city, self._gains, self.flows = city, gains, None
        super().__init__(s, city.world, action_mode)

    def _enter(self, before):
        self.channels = UrbanNetwork(self.s, self.city, self.t, self._gains())
        self.direct, flows = self.channels.truly(self.channels.users)
        net = self.net = self.seen = self.channels.measured(flows if before is None else self.flows)
        self.candidates, self.direct_w = net.candidates(self.head), self.direct.power_w(net.users)
        self.direct_load = np.array(self.direct.prbs_needed(net.users))
        self.trend = np.zeros(net.n)
        if before is None:
            self.last_load = self.direct_load
        else:
            self.trend = np.where(before.covered_dl, net.phi_dl / before.phi_dl - 1, 0)

    def step(self, action):
        head = self.grant(action)[0]
        net, self.flows = self.channels.truly(head)
        self.net, self.last_load = net, np.array(net.prbs_needed(head))
        reward, info = super().step(action)
        _, info["air_time"], info["radiated_w"] = net.phones(head)
        if net.by_load and info["prb_direct"]:
            weight, member = self.s.saving_weight, head != net.users
            harm, relief = (x[net.users, head] * member / info["prb_direct"] for x in net.side_effects())
            share = info["saving_share"] + weight * (levelled(relief) - levelled(harm))
            share = np.clip(share, -0.9 * weight, 0.9 * weight)
            share += net.present * (info["reward_saving"] - share.sum()) / net.present.sum()
            info.update(saving_share=share, reward_share=info["reward_share"] + share - info["saving_share"])
        return reward, info

    def observe(self):
        s, net, shown = self.s, self.seen, super().observe()
        allowance_w = ((1 + s.energy_budget) * self.direct_energy_j - self.energy_j) / (s.n_steps * s.step_s)
        (load_dl, load_ul), here, k, i = self.direct_load / net.prbs, net.present, net.k, net.users
        shown["cells"] = squash((load_dl, 1), (load_ul, 1), (net.prbs, 50), (net.small, None))
        shown["users"] = self._observe_users(allowance_w, load_dl, load_ul)
        if s.observation == "basic":
            return shown
        (harm, relief), heads, last = net.side_effects(), self.candidates, self.last_load / net.prbs
        extra = {
            "users": squash(
                (net.dl_bps * net.phi_dl + net.ul_bps * net.phi_ul, 4),
                (here * net.dl_spill[k], 0.5),
                (here * net.ul_spill(), 0.5),
                (net.heard[i, i, k] / net.noise_d2d, 4),
                (here * self.city.around.phone[state.INDOOR], None),
            ),
            "candidates": (heads >= 0)[..., None]
            * squash(
                (harm[i[:, None], heads], 2),
                (relief[i[:, None], heads], 2),
                (k[:, None] == k[heads], None),
                (self.head[:, None] == heads, None),
            ),
            "cells": squash(
                (last[0], 1), (last[1], 1), (net.ul_heard / net.noise_ul, 4), (net.dl_spill, 0.5)
            ),
        }
        parts = [shown, extra, self._observe_limits()] if s.phone_limits else [shown, extra]
        return shown | {key: np.concatenate([part[key] for part in parts], axis=-1) for key in extra}

    def _observe_limits(self):
        net, pairs = self.seen, np.zeros((*self.candidates.shape, 4))
        used_dl, used_ul = self.direct.prbs_used(net.users) / net.prbs
        time_dl, time_ul = net.phone_times(net.users, net.hops(net.users))
        for (i, slot), j in np.ndenumerate(self.candidates):
            if j >= 0:
                pairs[i, slot] = *net.pair_limits(i, j), used_dl[net.k[j]]
        return {
            "users": squash((time_dl, 1), (time_ul, 1), (net.present * used_dl[net.k], None)),
            "candidates": squash(*zip(np.moveaxis(pairs, -1, 0), (1, 1, 0.2, None), strict=True)),
            "cells": squash((used_dl, None), (used_ul, None)),
        }

    def _observe_candidates(self, allowance_w):
        self.net.phi_d2d = self.net.mean_phi()
        return super()._observe_candidates(allowance_w)
