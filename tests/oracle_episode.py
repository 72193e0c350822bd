"""An episode on the oracle's network: requests, reward, `info` and observation, by docs/reference/environment.md."""

import numpy as np
from oracle import Network


def squash(*columns):
    """Columns given as (values, scale); a scale of None leaves the values as they are."""
    shown = [x if scale is None else (x / scale) / (1 + np.abs(x / scale)) for x, scale in columns]
    return np.stack(shown, axis=-1).astype(np.float32)


class Episode:
    def __init__(self, s, world, action_mode="candidates"):
        self.s, self.world, self.action_mode = s, world, action_mode
        self.t, self.role, self.head = 0, np.zeros(s.n_users, int), np.arange(s.n_users)
        self.energy_j, self.direct_energy_j, self.potential = np.zeros((3, s.n_users))
        self._enter(None)

    def _enter(self, before):
        net = self.net = self.direct = Network(self.s, self.world, self.t)
        self.candidates, self.direct_w = net.candidates(self.head), net.power_w(net.users)
        self.trend = np.zeros(net.n)
        if before is not None:
            self.trend = np.where(before.covered_dl, net.phi_dl / before.phi_dl - 1, 0)

    def grant(self, action):
        """The heads as applied, and how many requests were rejected."""
        net, head, rejected = self.net, self.net.users.copy(), 0
        target = action
        if self.action_mode == "candidates":
            target = [self.candidates[i, a - 1] if a else i for i, a in enumerate(action)]
        free = [j == i or (j < 0 and self.s.gaining_candidates) for i, j in enumerate(target)]
        for i, j in enumerate(target):
            if j != i and j >= 0 and net.in_range[i, j] and free[j]:
                head[i] = j
            elif j != i:
                rejected += 1
        return head, rejected

    def step(self, action):
        """The reward and `info`."""
        s, net = self.s, self.net
        head, rejected = self.grant(action)
        self.t += 1
        new, self.head = (head != net.users) & (head != self.head), head
        signalling = new * s.link_setup_prb_s / s.step_s
        info = {"head": head, "rejected": rejected, "new_links": new.sum(), "power_w": net.power_w(head)}
        info.update(self._traffic(head, signalling.sum()))
        self.energy_j = self.energy_j + info["power_w"] * s.step_s
        self.direct_energy_j = self.direct_energy_j + self.direct_w * s.step_s
        seen = self.direct_energy_j > 0
        w = np.divide(self.energy_j, self.direct_energy_j, out=np.ones(net.n), where=seen) - 1
        potential = self.t * np.maximum(0, w - s.energy_budget) / max(seen.sum(), 1)
        energy_share, self.potential = -s.energy_weight * (potential - self.potential), potential

        role = net.roles(head)
        changed, self.role = (role != self.role) & net.present, role
        role_share = -s.role_change_weight * changed / max(net.present.sum(), 1)
        gain = np.where(role == 2, net.gains()[net.users, head], 0) - signalling
        saving_share = s.saving_weight * gain / (info["prb_direct"] or 1)
        throughput, throughput_share = self._throughput_reward(head, info)
        loss = net.service_loss(self.direct.served_bps(net.users), net.served_bps(head))
        service_share = -s.service_weight * loss / max((net.dl_bps + net.ul_bps > 0).sum(), 1)
        terms = {
            "reward_saving": s.saving_weight * info["prb_saving"],
            "reward_energy": energy_share.sum(),
            "reward_throughput": throughput,
            "reward_role_changes": role_share.sum(),
            "reward_service": service_share.sum(),
        }
        info.update(terms, overconsumption=w, saving_share=saving_share)
        cost_share = np.maximum(0, w - s.energy_budget) / max(seen.sum(), 1)
        info.update(cost=cost_share.sum(), cost_share=cost_share, fixed_point_error=0)
        info.update(clusters=(role == 1).sum(), members=(role == 2).sum(), role_changes=changed.sum())
        info["reward_share"] = saving_share + energy_share + throughput_share + role_share + service_share
        self._enter(net)
        return sum(terms.values()), info

    def _traffic(self, head, signalling):
        net = self.net
        (dl, ul), direct = net.prbs_needed(head), np.sum(self.direct.prbs_needed(net.users))
        (used_dl, used_ul), (served_dl, served_ul) = net.prbs_used(head), net.served_bps(head)
        direct_dl, direct_ul = self.direct.served_bps(net.users)
        return {
            "cell_prb_dl": dl,
            "cell_prb_ul": ul,
            "prb_dl": dl.sum(),
            "prb_ul": ul.sum(),
            "prb_direct": direct,
            "prb_saving": 1 - (dl.sum() + ul.sum() + signalling) / direct if direct else 0.0,
            "prb_signalling": signalling,
            "prb_used_dl": used_dl.sum(),
            "prb_used_ul": used_ul.sum(),
            "prb_used_direct": self.direct.prbs_used(net.users).sum(),
            "served_dl_bps": served_dl,
            "served_ul_bps": served_ul,
            "throughput_dl_bps": served_dl.sum(),
            "throughput_ul_bps": served_ul.sum(),
            "direct_throughput_dl_bps": direct_dl.sum(),
            "direct_throughput_ul_bps": direct_ul.sum(),
        }

    def _throughput_reward(self, head, info):
        """The term and its shares: a member gets what would be lost without it, and all split the rest."""
        net, weight = self.net, self.s.throughput_weight
        served, direct, share = info["throughput_dl_bps"], info["direct_throughput_dl_bps"], np.zeros(net.n)
        if not weight or not direct:
            return 0.0, share
        for i in np.flatnonzero(head != net.users):
            share[i] = weight * (served - net.served_bps(np.where(net.users == i, i, head))[0].sum()) / direct
        term = weight * (served / direct - 1)
        return term, share + net.present * (term - share.sum()) / net.present.sum()

    def observe(self):
        s, net = self.s, self.net
        allowance_w = ((1 + s.energy_budget) * self.direct_energy_j - self.energy_j) / (s.n_steps * s.step_s)
        load_dl, load_ul = np.array(net.prbs_needed(net.users)) / net.prbs
        if self.action_mode == "assignment":
            mask = net.in_range | np.eye(net.n, dtype=bool)
        else:
            mask = np.column_stack([np.ones(net.n), self.candidates >= 0])
        return {
            "action_mask": mask.astype(np.int8),
            "candidates": self._observe_candidates(allowance_w),
            "cells": squash((load_dl, 1), (load_ul, 1), (net.prbs, 50), (net.small, None)),
            "time": np.array([1 - self.t / s.n_steps, 1 / s.n_steps], np.float32),
            "users": self._observe_users(allowance_w, load_dl, load_ul),
        }

    def _observe_users(self, allowance_w, load_dl, load_ul):
        s, net, paths, t = self.s, self.net, self.world.paths_m, max(self.t, 1)
        here, k = net.present, net.serving
        x, y = (net.xy - np.reshape(s.bounds_m, (2, 2)).mean(axis=0)).T
        vx, vy = np.nan_to_num((paths[t] - paths[t - 1]) / s.step_s).T
        return squash(
            (here * x, 250),
            (here * y, 250),
            (vx, 1),
            (vy, 1),
            (net.dl_bps, 500e3),
            (net.ul_bps, 500e3),
            (here * net.phi_dl, 5e-6),
            (here * net.phi_ul, 5e-6),
            (here * self.trend, 0.05),
            (here * net.sinr_dl, 4),
            (here * net.sinr_ul, 4),
            (here * net.ul_power_w, 0.002),
            (here * load_dl[k], 1),
            (here * load_ul[k], 1),
            (self.direct_w, 0.1),
            (self.direct_energy_j / (s.n_steps * s.step_s), 0.1),
            (allowance_w, 0.005),
            (here, None),
            (net.covered_dl, None),
            (net.covered_ul, None),
            (here * net.small[k], None),
            (self.role == 1, None),
            (self.role == 2, None),
            ((k + 1) / s.n_cells, None),
        )

    def _observe_candidates(self, allowance_w):
        net, gains, raw = self.net, self.net.gains(), np.zeros((*self.candidates.shape, 6))
        for (i, k), j in np.ndenumerate(self.candidates):
            if j >= 0:
                extra_w = net.head_power_w(j, [i]) - self.direct_w[j]
                saved_w = self.direct_w[i] - net.member_power_w(i, j)
                raw[i, k] = gains[i, j], net.phi_d2d[i, j], extra_w, saved_w, allowance_w[j], (j + 1) / net.n
        return squash(*zip(np.moveaxis(raw, -1, 0), (2, 5e-6, 0.05, 0.05, 0.005, None), strict=True))
