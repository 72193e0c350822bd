"""File traffic by docs/reference/files.md, file by file and hop by hop, in plain Python and float64.

From the simulator it takes the arrivals, the true positions and gains, the serving cells and the uplink powers.
"""

import collections
import dataclasses
import math
from typing import NamedTuple

import numpy as np
from oracle import head_limits, linear, outage_db, phi, watts
from oracle_channels import offsets


@dataclasses.dataclass
class File:
    user: int
    uplink: bool
    arrived_s: float
    bits: float = 0.0  # delivered so far
    ended_s: float | None = None
    dropped: bool = False


class Hop(NamedTuple):
    """One transmission. Nodes 0 to N − 1 are the phones, and the sites follow."""

    sender: int
    hearer: int
    cell: int  # whose PRBs it takes
    down: bool  # in the downlink band
    power_w: float  # on each PRB
    limit: float  # the most PRBs at a time


class Radio:
    """The true channels of the coming step."""

    def __init__(self, s, worlds):
        n, users, gains = s.n_users, worlds.truth.users, worlds.truth.gains
        self.s, self.n, self.small = s, n, worlds.sites[0, :, 2] > 0
        self.xy, self.cell = worlds.paths[0, worlds.clock[0]], users.serving[0].astype(int)
        self.present, self.ul_power_w = self.cell >= 0, users.ul_power_w[0].copy()
        sites, phones = (gain[0, :, :n].astype(float) for gain in (gains.site_gain, gains.d2d_gain))
        self.h = np.block([[phones, sites.T], [sites, np.zeros((len(sites), len(sites)))]])
        self.prbs = np.where(self.small, s.small_prbs, s.macro_prbs)
        self.site_w = watts(np.where(self.small, s.small_power_dbm, s.macro_power_dbm)) / self.prbs
        thermal_w = watts(s.noise_dbm_hz) * s.prb_hz
        self.phone_noise_w = thermal_w * linear(s.ue_noise_figure_db)
        self.site_noise_w = thermal_w * linear(s.bs_noise_figure_db)

    def d2d_w(self, sender, hearer):
        s = self.s
        most_w = watts(s.d2d_power_dbm) / s.max_prbs_ul
        if not s.d2d_power_control:
            return most_w
        enough_w = linear(s.d2d_target_snr_db) * self.phone_noise_w / max(self.h[sender, hearer], 1e-200)
        return min(most_w, enough_w, linear(s.d2d_over_uplink_db) * self.ul_power_w[sender])

    def linked(self, i, j):
        if not (self.present[i] and self.present[j]):
            return False
        snr = min(self.d2d_w(i, j), self.d2d_w(j, i)) * self.h[i, j] / self.phone_noise_w
        near = abs(offsets(self.s, self.xy[[i]], self.xy[[j]])).item() <= self.s.d2d_range_m
        return near and snr >= linear(outage_db(self.s))

    def hops(self, user, uplink, via):
        """The cellular hop of a flow, and then its D2D hop if it has one."""
        s, j = self.s, via[user]
        k, (from_site, to_site, to_member, to_head) = self.cell[j], head_limits(s)
        if np.count_nonzero(via == j) == 1:
            from_site, to_site = s.max_prbs_dl, s.max_prbs_ul
        if uplink:
            power_w = self.ul_power_w[j]
            hops = [Hop(j, self.n + k, k, False, power_w, min(to_site, watts(s.ue_power_dbm) / power_w))]
        else:
            hops = [Hop(self.n + k, j, k, True, self.site_w[k], from_site)]
        if j != user:
            ends, limit = ((user, j), to_head) if uplink else ((j, user), to_member)
            power_w = self.d2d_w(*ends)
            hops.append(Hop(*ends, k, False, power_w, min(limit, watts(s.d2d_power_dbm) / power_w)))
        return hops

    def sinr(self, hop, given):
        """`given` lists every hop on the air with its PRBs."""
        heard_w = self.phone_noise_w if hop.hearer < self.n else self.site_noise_w
        for other, prbs in given:
            same_tier = self.small[other.cell] == self.small[hop.cell]
            if other.down == hop.down and other.cell != hop.cell and same_tier:
                heard_w += other.power_w * prbs / self.prbs[other.cell] * self.h[other.sender, hop.hearer]
        for site in range(self.s.n_cells, len(self.small)):  # those that serve nobody are always full
            if hop.down and self.small[site] == self.small[hop.cell]:
                heard_w += self.site_w[site] * self.h[self.n + site, hop.hearer]
        return hop.power_w * self.h[hop.sender, hop.hearer] / heard_w

    def air_times(self, routes, cost, bps):
        """(2, N): each phone's air time in the downlink and in the uplink band. A D2D hop takes it at both ends."""
        times = np.zeros((2, self.n))
        for flow, hops in routes.items():
            for hop in hops:
                for node in (hop.sender, hop.hearer):
                    if node < self.n:
                        times[int(not hop.down), node] += bps[flow] * cost[hop] / hop.limit
        return times

    def rates(self, routes, via):
        """For the flows that send: the bit/s of each, whether these are delivered, and the φ of each hop."""
        hops = [hop for route in routes.values() for hop in route]
        sharing = collections.Counter((hop.cell, hop.down) for hop in hops)
        prbs = {hop: min(self.prbs[hop.cell] / sharing[hop.cell, hop.down], hop.limit) for hop in hops}
        given = [(hop, prbs[hop]) for hop in hops]
        sinr = {hop: self.sinr(hop, given) for hop in prbs}
        cost = {hop: phi(self.s, max(sinr[hop], 1e-300)) for hop in prbs}
        bps = {flow: min(prbs[hop] / cost[hop] for hop in route) for flow, route in routes.items()}

        def slow_down(air_time, concerned):
            for user, uplink in bps:
                if concerned(user, uplink):
                    bps[user, uplink] /= max(1, air_time[via[user]])

        if self.s.duplex == "half":
            slow_down(self.air_times(routes, cost, bps).sum(axis=0), lambda user, uplink: True)
        else:
            slow_down(self.air_times(routes, cost, bps)[0], lambda user, uplink: not uplink)
            slow_down(self.air_times(routes, cost, bps)[1], lambda user, uplink: uplink or via[user] != user)
        threshold = linear(outage_db(self.s))
        return bps, {flow: all(sinr[hop] >= threshold for hop in routes[flow]) for flow in routes}, cost


class Queues:
    """The files of one network, which may be the twin, and the energy that they have cost."""

    def __init__(self, s):
        self.s, self.files, self.waiting = s, [], collections.defaultdict(list)
        self.via, self.energy_j = np.arange(s.n_users), np.zeros(s.n_users)
        self.seen = collections.Counter()  # how often each rule came into play

    def waited_s(self, now_s):
        """(N,) since the episode began."""
        waited = np.zeros(self.s.n_users)
        for file in self.files:
            waited[file.user] += (now_s if file.ended_s is None else file.ended_s) - file.arrived_s
            waited[file.user] += (
                file.dropped * self.s.file_drop_s * (1 - file.bits / (8e6 * self.s.file_mbyte))
            )
        return waited

    def step(self, radio, arrivals, start_s, via, standing_by):
        """Serve one step, and return what `info` says of it."""
        s, n, size = self.s, self.s.n_users, 8e6 * self.s.file_mbyte
        waited_before = self.waited_s(start_s)
        for arrival in arrivals:
            self.files.append(file := File(*arrival))
            self.waiting[file.user, file.uplink].append(file)
        resumes_s, self.via = start_s + s.path_switch_s * (via != self.via), via
        air, radiated, served = np.zeros(n), np.zeros(n), np.zeros((2, n))
        used, busy, ended = np.zeros((2, s.n_cells)), np.zeros(s.n_cells), []
        now_s, end_s = start_s, start_s + s.step_s
        while now_s < end_s:
            oldest = {flow: files[0] for flow, files in self.waiting.items() if files}
            ready_s = {flow: max(file.arrived_s, resumes_s[file.user]) for flow, file in oldest.items()}
            sending = [flow for flow in oldest if ready_s[flow] <= now_s and radio.present[flow[0]]]
            routes = {flow: radio.hops(*flow, via) for flow in sending}
            bps, delivered, cost = radio.rates(routes, via)
            done_s = {f: now_s + (size - oldest[f].bits) / bps[f] for f in sending if delivered[f]}
            drops_s = [file.arrived_s + s.file_drop_s for file in oldest.values()]
            next_s = min(
                end_s, *done_s.values(), *drops_s, *(x for x in ready_s.values() if x > now_s), end_s
            )
            part = (next_s - now_s) / s.step_s

            times = radio.air_times(routes, cost, bps)
            air += part * (times.sum(axis=0) if s.duplex == "half" else times.max(axis=0))
            busy[list({route[0].cell for route in routes.values() if route[0].down})] += part
            for (user, uplink), route in routes.items():
                got_bps = bps[user, uplink] * delivered[user, uplink]
                oldest[user, uplink].bits += got_bps * (next_s - now_s)
                served[int(uplink), user] += part * got_bps
                self.seen["outage"] += not delivered[user, uplink]
                self.seen["relayed upload" if uplink else "relayed download"] += len(route) > 1
                for hop in route:
                    prbs = part * bps[user, uplink] * cost[hop]
                    used[int(not hop.down), hop.cell] += prbs
                    if hop.sender < n:
                        radiated[hop.sender] += prbs * hop.power_w

            now_s = next_s
            for flow, file in oldest.items():
                done = done_s.get(flow, math.inf) <= now_s
                if done or file.arrived_s + s.file_drop_s <= now_s:
                    file.ended_s, file.dropped = now_s, not done
                    self.seen["dropped"] += not done
                    ended.append(self.waiting[flow].pop(0))
        power_w = s.idle_power_w + air * (s.connected_power_w - s.idle_power_w) + radiated
        power_w = radio.present * power_w + s.head_standby_w * standing_by
        self.energy_j += power_w * s.step_s
        return {
            "files": ended,
            "waited_s": self.waited_s(end_s) - waited_before,
            "power_w": power_w,
            "air_time": air,
            "radiated_w": radiated,
            "served_dl_bps": served[0],
            "served_ul_bps": served[1],
            "cell_prb_dl": used[0],
            "cell_prb_ul": used[1],
            "busy_share": busy,
        }


def arrivals_since(worlds, counts):
    """(user, uplink, time) of each file that the simulator has drawn beyond these (2 N,) counts."""
    arrived_s, count = (array[0] for array in worlds.truth.files.arrivals)
    n = len(count) // 2
    return [
        (flow % n, flow >= n, arrived_s[flow, k % arrived_s.shape[1]])
        for flow in range(2 * n)
        for k in range(counts[flow], count[flow])
    ]


class FileEpisode:
    """Follows an environment from its reset. Call `step` before the environment's, with the same assignment."""

    def __init__(self, env):
        s = self.s = env.scenario
        self.worlds, self.t, self.counts = env.simulator.worlds, 0, np.zeros(2 * s.n_users, int)
        self.own, self.twin = Queues(s), Queues(s)
        self.head, self.age, self.psi = np.arange(s.n_users), np.zeros(s.n_users, int), 0.0

    def step(self, asked):
        """The `info`, with `busy_share` for each cell, and the score if the episode ended here."""
        s, radio, users = self.s, Radio(self.s, self.worlds), np.arange(self.s.n_users)
        arrivals = arrivals_since(self.worlds, self.counts)
        self.counts = self.worlds.truth.files.arrivals.n_files[0].copy()
        head = np.array(
            [j if j != i and asked[j] == j and radio.linked(i, j) else i for i, j in enumerate(asked)]
        )
        held = np.where(head == self.head, self.age, 0)
        via = np.where(held >= s.link_setup_steps, head, users)
        self.head, self.age = head, (held + 1) * (head != users)
        start_s, self.t = self.t * s.step_s, self.t + 1
        info = self.own.step(radio, arrivals, start_s, via, np.isin(users, head[head != users]))
        direct = self.twin.step(radio, arrivals, start_s, users, False)

        waited_s, direct_s = (queues.waited_s(self.t * s.step_s).sum() for queues in (self.own, self.twin))
        saved = 1 - waited_s / direct_s if direct_s else 0.0
        seen = self.twin.energy_j > 0
        over = np.divide(self.own.energy_j, self.twin.energy_j, out=np.ones(len(seen)), where=seen) - 1
        info |= {"head": head, "direct_waited_s": direct["waited_s"], "overconsumption": over}
        info["reward_waiting"], self.psi = self.t * saved - self.psi, self.t * saved
        return info, saved - s.energy_weight * np.maximum(over[seen] - s.energy_budget, 0).mean()
