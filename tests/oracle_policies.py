"""The paper's Algorithms 1 to 3 in plain Python with sets, and the corrections of docs/reference/corrections.md."""

import numpy as np


def ecore(gain, banned=()):
    """Algorithm 1 on the matrix of gains G[i, j]; returns each user's head."""
    users = range(len(gain))
    head = list(users)
    y = {i: {j for j in users if gain[i, j] > 0 and j not in banned} for i in users}

    def best(i, without=None):
        return max(sorted(y[i] - {without}), key=lambda j: gain[i, j], default=None)

    def alternative(i, without):
        return max((gain[i, j] for j in y[i] - {without}), default=0)

    def join(i, j):
        head[i], y[i], y[j] = j, set(), set()
        for heads in y.values():
            heads.discard(i)  # a member is never a head

    conflicts = {}  # the set A, with G^max
    for i in users:
        if y[i] and not y[best(i)]:
            join(i, best(i))
        elif y[i]:
            conflicts[i] = gain[i, best(i)]

    for i in sorted(conflicts, key=conflicts.get, reverse=True):
        if not y[i]:
            continue
        score = {j: gain[i, j] - alternative(j, i) - alternative(i, j) for j in sorted(y[i])}  # Lemma 2
        j = max(score, key=score.get)
        if score[j] <= 0:
            first = best(i)
            j = best(i, without=first) if alternative(first, i) else first
        if j is not None:
            join(i, j)
    return np.array(head)


def core(net):
    return ecore(np.where(net.serving[:, None] == net.serving, net.gains(), 0))


def more_dl(net, i, j):
    """ΔN^d(i, j) of Lemma 4."""
    return net.dl_bps[i] * (net.phi_dl[j] - net.phi_dl[i])


def more_ul(net, i, j):
    """ΔN^u(i, j) of Algorithm 2."""
    relayed = net.phi_ul[j] + net.phi_d2d[i, j] - net.phi_ul[i]
    return net.dl_bps[i] * net.phi_d2d[j, i] + net.ul_bps[i] * relayed


def calb(net, n_d_min=0.2, n_u_min=0.1):
    """Algorithm 2, after Algorithm 1."""
    head = ecore(net.gains())
    for k, prbs in enumerate(net.prbs):
        _balance_cell(net, k, head, n_d_min * prbs, n_u_min * prbs)
    return head


def _balance_cell(net, k, head, n_d_min, n_u_min):
    cell = np.flatnonzero(net.serving == k)
    pairs = [(i, j) for i in cell for j in cell if net.in_range[i, j] and more_dl(net, i, j) < 0]
    pairs.sort(key=lambda pair: more_dl(net, *pair))

    def state():
        """The free PRBs, and Q_k without the pairs that do not fit in the uplink."""
        n_d, n_u = (net.prbs[k] - needed[k] for needed in net.prbs_needed(head))
        role = net.roles(head)
        fits = [
            (i, j) for i, j in pairs if role[i] == 0 and role[j] != 2 and n_u - more_ul(net, i, j) >= n_u_min
        ]
        return n_d, n_u, fits

    while True:
        n_d, n_u, queue = state()
        if not (queue and n_u >= n_u_min and n_d < n_d_min):
            return
        chosen = [(i, j)] = queue[:1]
        if not net.members(head, j):  # Lemma 4
            others = [(i, m) for a, m in queue if a == i and m != j][:1] + [p for p in queue if p[0] == j][:1]
            if more_dl(net, i, j) - sum(more_dl(net, *pair) for pair in others) > 0:
                chosen = others
        for i, j in chosen:
            if (i, j) in state()[2]:
                head[i] = j


class CEEa:
    """Algorithm 3: keeps the set Z of users who may not be heads."""

    def __init__(self, n_users, n_subperiods, w_max=0.2, literal=False):
        self.n_subperiods, self.literal = n_subperiods, literal
        self.w = [w_max] * n_users
        self.energy, self.direct_energy, self.tau_head, self.tau_member = np.zeros((4, n_users))
        self.z = set()

    def end_subperiod(self, role, energy, direct_energy):
        for i in range(len(role)):
            if role[i] != 0 or not self.literal:
                self.energy[i] += energy[i]
                self.direct_energy[i] += direct_energy[i]
            if role[i] == 0:
                continue
            self.tau_head[i] += role[i] == 1
            self.tau_member[i] += role[i] == 2
            self.z.discard(i)
            if self.energy[i] > (self.w[i] + 1) * self.direct_energy[i]:
                still_over = energy[i] > (self.w[i] + 1) * direct_energy[i]
                if still_over or self.tau_head[i] > self.tau_member[i]:
                    self.z.add(i)
            self.w[i] *= (self.n_subperiods - 1) / self.n_subperiods
