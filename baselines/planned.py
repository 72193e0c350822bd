"""`planned`: the largest gain first, with each link costed under the interference of the links granted so far.

Most links last only one or two steps, so the D2D interference measured in the last step says little about the coming
one. This rule ignores it, and adds up the interference of its own plan from the channel gains. It solves no fixed
point and tries no clustering on the simulator.
"""

from typing import NamedTuple

import numpy as np

from d2d_gym.baselines.common.observed import USE_ASSIGN
from d2d_gym.baselines.common.offers import checked_options, list_pairs
from d2d_gym.baselines.common.policy import Policy, explains_memory
from d2d_gym.baselines.priced import Priced
from d2d_gym.errors import InputError
from d2d_gym.network.snapshot import Snapshot
from d2d_gym.network.state import RadioState
from d2d_gym.scenario import Scenario

_USERS_PER_LINK, _FEWEST_LINKS = 3, 70  # These set the length of the shortlist.
_MOST_LINKS = 1000  # A decision's time grows with the cube of the shortlist's length.
_HOPED_NOISE = 3.0  # The shortlist ranks a D2D link as if interference raised its noise by this factor.
_PRIOR_STEPS = 5  # weight, in steps, of the network's mean power in the estimate of a user's
_TINY = 1e-30


class Weights(NamedTuple):
    """The terms of a link's worth, in PRBs. The defaults were set by trial, on training seeds of `D2DUrban-v1`."""

    load: float = 0.85  # the downlink load to expect, as a share of that without clusters
    spill: float = 1.6  # weight of what a downlink PRB costs other cells
    uplink: float = 1.2  # weight of the cellular uplink PRBs saved
    d2d: float = 1.2  # weight of the D2D link's own PRBs
    harm: float = 1.5  # weight of what the link costs the sites' uplinks and the links already granted
    echo: float = 1.2  # factor on noise and interference, for later links and the victims' response
    air: float = 0.3  # x PRBs in the uplink band cost x (1 + air · x / max_prbs_ul)
    setup: float = 1.0  # weight of a new link's signalling
    least: float = 0.0  # a link must be worth more than this
    service: float = 1.0  # weight of the charge for traffic that would not fit the head's air time
    download: float = 0.9  # factor on the downlink air time in that estimate
    crowding: float = 2.0  # subtracted for each PRB that the link brings into another cell, if that is full
    crowding_from: float = 0.85  # the share of its downlink from which a cell counts as full
    credit: float = 0.5  # the share of the energy budget still to come that may be spent now
    width: float = 0.5  # of the logistic price of energy, in steps of mean power × √(steps left)
    level: float = 1.3  # minus the log-odds of that price when budget and credit are just spent


def _phi(p: np.void, sinr: np.ndarray) -> np.ndarray:
    """PRBs for each bit/s, by eq. (1)."""
    return 1 / (p["shannon_hz"] * np.log2(1 + np.minimum(np.maximum(sinr, p["sinr_outage"]), p["sinr_cap"])))


def _disturbs(s: Snapshot, cells: np.ndarray, victims: np.ndarray) -> np.ndarray:
    """(cells, victims): whether the first disturbs the second, as the other cells of its tier do."""
    tier = s.cells.tier
    return (cells[:, None] != victims) & (tier[cells, None] == tier[victims])


def downlink(s: Snapshot, radio: RadioState, load: float) -> tuple[np.ndarray, np.ndarray]:
    """Each user's φ, and the PRBs that other cells need more for each PRB of a cell, to first order.

    Every cell is taken to use `load` times the PRBs that it would use without clusters.
    """
    p, prbs, cell_of = s.params[0], s.cell_prbs, s.serving_bs.clip(0)
    tier, n_cells = radio.site_activity.tier.astype(int), len(prbs)
    foreign = (np.arange(len(tier))[:, None] != cell_of) & (tier[:, None] == tier[cell_of]) & s.present
    full_w = np.where(foreign, p["site_w"][tier, None] * radio.site_gain[:, : s.n_users], 0.0)
    share = np.ones(len(tier))  # A site that serves nobody sends at full load.
    share[:n_cells] = abs(load) * s.cells.direct_used_dl / prbs
    noise_w = p["noise_dl_w"] + share @ full_w
    sinr = np.where(s.present, p["site_w"][tier[cell_of]] * s.users.gain / noise_w, 0.0).clip(_TINY)
    phi, sloped = _phi(p, sinr), (sinr > p["sinr_outage"]) & (sinr < p["sinr_cap"])
    per_watt = sloped * s.rate_dl_bps * phi * sinr / ((1 + sinr) * np.log1p(sinr) * noise_w)
    return phi, full_w[:n_cells] @ per_watt / prbs


class EnergyCost:
    """What extra power costs a user in PRBs: the penalty's slope times a logistic function of its overspending."""

    def __init__(self, s: Snapshot, w: Weights) -> None:
        task, now_w = s.scenario, s.direct_power_w
        left, present = task.n_steps - s.step - 1, max(s.present.sum(), 1)
        so_far = s.direct_energy_j / task.step_s + now_w
        mean_w = (so_far + _PRIOR_STEPS * now_w.sum() / present) / (s.step + 1 + _PRIOR_STEPS) + _TINY
        self.slack = (1 + task.energy_budget) * so_far - now_w - s.energy_j / task.step_s
        self.slack += w.credit * task.energy_budget * mean_w * left
        self.width = max(abs(w.width), 1e-3) * mean_w * max(left + 1, 1) ** 0.5
        self.slope = task.energy_weight * s.prb_direct / ((task.saving_weight or 1.0) * present * mean_w)
        self.level = w.level

    def __call__(self, users: np.ndarray, extra_w: np.ndarray | float) -> np.ndarray:
        """The integral of the price, up to a constant."""
        width = self.width[users]
        return self.slope[users] * width * np.logaddexp(0, (extra_w - self.slack[users]) / width - self.level)


class Plan:
    """A shortlist of links, and the interference, loads and power of those granted so far.

    The uplink band has one receiver for each cell, which stands for all of its uplinks, then one at each link's
    member, and then one at each link's head. Powers are in watts for each PRB.
    """

    def __init__(self, s: Snapshot, radio: RadioState, w: Weights) -> None:
        self.p, self.w = s.params[0], w
        self.energy = EnergyCost(s, w)
        self.half_duplex = s.scenario.duplex == "half"
        self.cell_of, self.band, self.direct_w = s.serving_bs.clip(0), s.cell_prbs, s.direct_power_w
        self.dl_bps, self.ul_bps = s.rate_dl_bps, s.rate_ul_bps
        self.ul_w, self.ul_signal_w = np.where(s.present, [s.ul_power_w, s.ul_power_w * s.users.gain], _TINY)
        self.most_dl, self.most_head_dl, self.most_ul = (
            float(self.p[name]) if s.scenario.phone_limits else np.inf
            for name in ("max_prbs_dl", "max_prbs_head_dl", "max_prbs_ul")
        )
        self._shortlist(s, radio)
        self._couple(s, radio)
        charge = s.scenario.service_weight * s.prb_direct / (s.scenario.saving_weight or 1.0)
        self.per_loss = w.service * charge / max(int(np.count_nonzero(self.dl_bps + self.ul_bps)), 1)
        self.fits = 1 / np.maximum(w.download * self.direct_dl / self.most_dl, 1)  # share served if direct
        self.used = w.load * s.cells.direct_used_dl
        # What each user carries as a head: PRBs in both bands, downloads, and watts beyond its direct power.
        self.carried_dl = self.direct_dl.copy()
        self.carried_ul = self.ul_bps * np.where(s.present, s.phi_ul, 0)
        self.downloads, self.extra_w = (self.dl_bps > 0).astype(float), np.zeros(s.n_users)
        self.open = np.ones(len(self.member), bool)

    def _shortlist(self, s: Snapshot, radio: RadioState) -> None:
        """Keep the links that would be worth most under little interference."""
        p, w, pairs = self.p, self.w, list_pairs(s, every=True)
        i, j, (phi_dl, spill) = pairs.member, pairs.head, downlink(s, radio, w.load)
        self.direct_dl, self.spill = self.dl_bps * phi_dl, w.spill * spill
        gain = radio.d2d_gain[i, j].astype(float)
        d2d_w = np.full((2, len(i)), p["d2d_w"])  # sent by the head, and by the member
        if p["power_control"]:
            d2d_w = np.minimum(
                d2d_w, np.minimum(p["d2d_over_uplink"] * self.ul_w[[j, i]], p["d2d_target_w"] / gain)
            )
        freed = self.direct_dl + self.spill[self.cell_of] * np.minimum(self.direct_dl, self.most_dl)
        relayed = self.dl_bps[i] * phi_dl[j]
        hope = (
            freed[i]
            - relayed * (1 + self.spill[self.cell_of[j]])
            + self.ul_bps[i] * (s.phi_ul[i] - s.phi_ul[j])
        )
        hope -= (self.dl_bps + self.ul_bps)[i] * _phi(p, d2d_w[0] * gain / (_HOPED_NOISE * p["noise_d2d_w"]))
        length = min(max(s.n_users // _USERS_PER_LINK, _FEWEST_LINKS), _MOST_LINKS)
        best = np.argsort(-hope, kind="stable")[: min(length, np.count_nonzero(hope > 0))]
        self.member, self.head, self.gain, self.d2d_w = i[best], j[best], gain[best], d2d_w[:, best]
        self.relayed = relayed[best]
        signalling = w.setup * p["setup_prbs"] * (s.last_head[self.member] != self.head)
        self.saved = freed[self.member] - self.relayed - signalling - w.least

    def _couple(self, s: Snapshot, radio: RadioState) -> None:
        """Find what each receiver hears without clusters, and what each link would change in that."""
        p, i, j, cell_of, n_cells = self.p, self.member, self.head, self.cell_of, len(self.band)
        k, links = cell_of[j], np.arange(len(i))
        cells = np.concatenate([np.arange(n_cells), k, k])
        gain = np.hstack(
            [radio.site_gain[:n_cells, : s.n_users].T, radio.d2d_gain[:, np.concatenate([i, j])]]
        )
        gain[~s.present] = 0
        disturbs = _disturbs(s, np.arange(n_cells), cells)
        foreign = gain * disturbs[cell_of]
        prbs = self.ul_bps * _phi(p, self.ul_signal_w / (abs(self.w.echo) * p["noise_ul_w"] + _TINY))
        emitted_w = self.ul_w * np.minimum(prbs, self.most_ul) / self.band[cell_of]
        self.noise_w = np.repeat([p["noise_ul_w"], p["noise_d2d_w"]], [n_cells, 2 * len(i)])
        self.heard_w = self.noise_w + np.einsum("u,ur->r", emitted_w, foreign)
        self.from_head, self.from_member = np.array([foreign[j], gain[i] * disturbs[k]]) / self.band[k, None]
        self.silenced_w = emitted_w[i, None] * foreign[i]  # A member no longer sends to its site.
        self.own_w = np.array([np.zeros(len(i)), self.silenced_w[links, n_cells + len(i) + links]])
        cell_bps = np.bincount(cell_of, self.ul_bps, n_cells)
        mean_log = np.bincount(cell_of, self.ul_bps * np.log(self.ul_signal_w + _TINY), n_cells) / (
            cell_bps + _TINY
        )
        self.bps = np.concatenate([cell_bps, self.dl_bps[i], self.ul_bps[i]])
        self.signal_w = np.concatenate([np.exp(mean_log), (self.d2d_w * self.gain).ravel()])
        self.listening = np.arange(n_cells)

    def _burden(self, prbs: np.ndarray) -> np.ndarray:
        return prbs * (1 + self.w.air * prbs / self.p["max_prbs_ul"])

    def harm(self, head_w: np.ndarray, member_w: np.ndarray) -> np.ndarray:
        """What each link would cost the sites and the granted links, if its two ends radiated these watts."""
        on = self.listening
        added_w = head_w[:, None] * self.from_head[:, on] + member_w[:, None] * self.from_member[:, on]
        after_w = np.maximum(self.heard_w[on] + added_w - self.silenced_w[:, on], self.noise_w[on])
        before, after = (
            self.bps[on] * _phi(self.p, self.signal_w[on] / x) for x in (self.heard_w[on], after_w)
        )
        return (self._burden(after) - self._burden(before)).sum(axis=1)

    def _air_time(self, dl_prbs: np.ndarray, ul_prbs: np.ndarray) -> np.ndarray:
        down, up = dl_prbs / self.p["max_prbs_head_dl"], ul_prbs / self.p["max_prbs_ul"]
        return down + up if self.half_duplex else np.maximum(down, up)

    def grant_best(self) -> int:
        """Grant the link that is worth most and return its place in the shortlist, or -1 if none gains."""
        p, w, i, j, n_cells = self.p, self.w, self.member, self.head, len(self.band)
        k, most_time = self.cell_of[j], 1.0 if p["phone_limits"] else np.inf
        noise_w = (
            abs(w.echo) * np.maximum(self.heard_w[n_cells:] - self.own_w.ravel(), p["noise_d2d_w"]) + _TINY
        )
        d2d = (self.bps[n_cells:] * _phi(p, self.signal_w[n_cells:] / noise_w)).reshape(2, -1)
        phi_ul = _phi(p, self.ul_signal_w / self.heard_w[self.cell_of])
        link, uploaded = d2d[0] + d2d[1], self.ul_bps[i] * phi_ul[j]
        head_w, member_w = np.minimum(d2d, self.most_ul) * self.d2d_w
        head_w += uploaded * self.ul_w[j]
        dl, ul = self.carried_dl[j] + self.relayed, self.carried_ul[j] + uploaded + link
        sent = np.minimum(dl, self.most_head_dl) - np.minimum(self.carried_dl[j], self.most_head_dl)
        worth = self.saved - self.spill[k] * sent + w.uplink * (self.ul_bps[i] * phi_ul[i] - uploaded)
        worth -= w.d2d * self._burden(link) + w.harm * self.harm(head_w, member_w)

        if p["phone_limits"]:
            fits = 1 / np.maximum(self._air_time(w.download * dl, ul), 1)
            loss = np.maximum(self.fits[i] - fits, 0) + self.downloads[j] * np.maximum(self.fits[j] - fits, 0)
            worth -= self.per_loss * loss
        room = np.maximum(w.crowding_from * self.band[k] - self.used[k], 0)
        worth -= w.crowding * (k != self.cell_of[i]) * np.maximum(sent - room, 0)

        time_before = np.minimum(self._air_time(self.carried_dl[j], self.carried_ul[j]), most_time)
        extra_w = p["active_w"] * (np.minimum(self._air_time(dl, ul), most_time) - time_before) + head_w
        as_member_w = p["idle_w"] + p["active_w"] * link / p["max_prbs_ul"] + member_w
        worth -= self.energy(j, self.extra_w[j] + extra_w) - self.energy(j, self.extra_w[j])
        worth -= self.energy(i, as_member_w - self.direct_w[i]) - self.energy(i, 0.0)

        e = int(np.where(self.open, worth, -np.inf).argmax())
        if not worth[e] > 0:
            return -1
        self.open &= (i != i[e]) & (j != i[e]) & (i != j[e])
        self.heard_w += head_w[e] * self.from_head[e] + member_w[e] * self.from_member[e] - self.silenced_w[e]
        self.heard_w = np.maximum(self.heard_w, self.noise_w)
        self.listening = np.append(self.listening, (n_cells + e, n_cells + len(i) + e))
        self.carried_dl[j[e]], self.carried_ul[j[e]] = dl[e], ul[e]
        self.downloads[j[e]] += 1
        self.extra_w[j[e]] += extra_w[e]
        self.used[k[e]] += sent[e]
        self.used[self.cell_of[i[e]]] -= min(self.direct_dl[i[e]], self.most_dl)
        return e


class Planned(Policy):
    """Grants the links of largest worth first, each costed under the interference of those granted before it.

    It reads the channel gains between all phones and sites, and the cells' loads without clusters. It is tuned for
    `D2DUrban-v1`, and ignores throughput and role changes. Under fixed interference there is nothing to plan, and it
    plays as `priced` does.

    Args:
        **weights: Fields of `Weights` to replace.
    """

    def __init__(self, **weights: float) -> None:
        (own,) = checked_options("planned", weights, Weights)
        self.weights, self._uncoupled = Weights(**own), Priced()

    def options_in(self, scenario: Scenario) -> dict[str, float]:
        """The value that each option has in this scenario."""
        return self.weights._asdict()

    def reads_last_links(self, scenario: Scenario) -> bool:
        """Whether a kept link is worth more than a new one."""
        return scenario.link_setup_prb_s > 0

    @explains_memory
    def assign(self, snapshot: Snapshot) -> np.ndarray:
        """(users,) each user's head."""
        if snapshot.scenario.interference != "load":
            return self._uncoupled.assign(snapshot)
        if snapshot.radio is None:
            raise InputError(f"an observation lacks the gains that planned weighs: {USE_ASSIGN}")
        plan, head = Plan(snapshot, snapshot.radio, self.weights), np.arange(snapshot.n_users)
        while plan.open.any() and (e := plan.grant_best()) >= 0:
            head[plan.member[e]] = plan.head[e]
        return head
