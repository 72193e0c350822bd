"""`Snapshot`: one network at one step, as a policy sees it."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from d2d_gym.errors import InputError
from d2d_gym.network.demand import serve_direct
from d2d_gym.network.interference import coupled, sidelink
from d2d_gym.network.limited_pair import limit_effects
from d2d_gym.network.pairs import PairPower, Pairs, d2d_matrix, find_pairs, pair_power
from d2d_gym.network.params import Model, build_model, listed_model
from d2d_gym.network.radio.link_budget import channel_gain
from d2d_gym.network.rows import D2D, CellActivity, CellHistory, Cells, UserHistory, Users
from d2d_gym.network.state import Activity, Gains, History, RadioState, Truth, copy_into
from d2d_gym.pickles import Versioned
from d2d_gym.scenario import Scenario


class OutOfMemory(InputError, MemoryError):
    """A `MemoryError` whose message names the cause and the remedy."""


@contextmanager
def memory_for(what: str, n_users: int, pair_bytes: int = 0) -> Iterator[None]:
    """Explain a `MemoryError` in the block, which may build a table of `pair_bytes` for every pair of users."""
    try:
        yield
    except OutOfMemory:
        raise
    except MemoryError as error:
        table = f" ({pair_bytes * n_users**2 / 2**30:.1f} GiB more)" if pair_bytes else ""
        raise OutOfMemory(
            f"not enough memory for {what} with {n_users:,} users{table}. The need grows with the square of the "
            "number of users: lower n_users (--users), run fewer environments or workers at once, or allow more memory"
        ) from error


def _row(name: str, doc: str, dtype: type = np.float64, table: str = "users") -> Any:
    def read(self: "Snapshot") -> np.ndarray:
        values = getattr(getattr(self, table), name).T.astype(dtype)
        values.flags.writeable = False
        return values

    return property(read, doc=doc)


def _of_backlog(name: str, doc: str) -> Any:
    def read(self: "Snapshot") -> np.ndarray:
        if self.files is None:
            raise InputError(f"{name} needs file_traffic, and the environment's own snapshot")
        values = getattr(self.files.backlog, name).copy()
        values.flags.writeable = False
        return values

    return property(read, doc=doc)


def last_heads(user: np.ndarray) -> np.ndarray:
    """(..., N): the assignment of the last step, from the array of the reports' `Users`."""
    noted = Users(user).last_link.astype(np.int64)
    return np.where(noted > 0, noted - 1, np.arange(user.shape[-1]))


def history_in(users: Users, cells: Cells) -> tuple[UserHistory, CellHistory]:
    """The history of which these reports hold a copy."""
    past, last = UserHistory.zeros(len(users.present)), CellHistory.zeros(len(cells.prbs))
    for name in ("energy_j", "direct_energy_j", "potential", "role", "last_link", "link_age"):
        getattr(past, name)[:] = getattr(users, name)
    last.load[:] = cells.last_dl, cells.last_ul, cells.last_covered_dl_bps
    last.direct_dl[:], last.direct_ul[:] = cells.last_direct_dl, cells.last_direct_ul
    last.signalling[:] = cells.last_signalling
    return past, last


def upgraded_tables(user: np.ndarray, cell: np.ndarray) -> tuple[Users, Cells]:
    """Today's tables from an earlier release's arrays. What those lack is worked out if it can be, and else NaN."""
    users, cells = Users.zeros(user.shape[1]), Cells.zeros(cell.shape[1])
    users.gain[:] = cells.last_covered_dl_bps[:] = np.nan
    copy_into(users.array, user)
    copy_into(cells.array, cell)
    users.link_age[:] = users.last_link > 0  # at least
    if len(user) <= Users.direct_served_dl_bps.index:  # type: ignore[attr-defined]
        serve_direct(users, cells)
    return users, cells


class Snapshot(Versioned):
    """The read-only state that the next action will meet. Later steps do not change it.

    φ is in PRBs per bit/s. Under `interference="load"` SINRs, φ and gains are as measured: the coming step's
    channels under the last step's interference. `model`, `users`, `cells` and `radio` are for compiled policies;
    `radio` is None unless the scenario `needs_gains`. Under `report_delay_steps` and `report_noise_db` it shows the
    reports, and nothing of the true channel.
    """

    # For `what_if`: the environment's action mode, and the (N, K) heads that a "candidates" action chooses from.
    action_mode, candidates = "assignment", np.zeros((0, 0), np.int64)
    knows_all_links = True  # False if it was rebuilt from an observation that shows only the candidates
    radio: Any = None
    files: Any = None  # `FileReports`, under file_traffic
    in_session: np.ndarray | None = None  # (N,), only from `snapshot(truth=True)` under file_traffic

    # The names of earlier releases, whose `user` and `cell` were bare arrays.
    user = property(lambda self: self.users.array)
    cell = property(lambda self: self.cells.array)
    air = property(lambda self: self.radio)

    def __new__(cls, *given: Any, air: RadioState | None = None, **named: Any) -> "Snapshot":
        """With the gains in `air`, it is a `GainSnapshot`."""
        with_gains = air is not None or (len(given) == 7 and given[6] is not None)
        return super().__new__(GainSnapshot if with_gains and cls is Snapshot else cls)

    def __init__(
        self,
        scenario: Scenario,
        model: Model,
        user: Users | np.ndarray,
        cell: Cells | np.ndarray,
        step: int,
        episode_seed: int,
        air: RadioState | None = None,
    ) -> None:
        self.scenario = scenario
        self.step_model = model  # as the step reads it
        self.users = (
            user if isinstance(user, Users) else Users(copy_into(Users.zeros(user.shape[1]).array, user))
        )
        self.cells = cell if isinstance(cell, Cells) else Cells(cell)
        self.radio = air
        self.step = step  # steps already taken
        self.episode_seed = episode_seed

    def _upgrade(self, from_format: int) -> None:
        if from_format > 2:
            return
        old = vars(self)
        tables = upgraded_tables(old["user"], old["cell"])
        model = build_model(self.scenario)
        if type(self) is not Snapshot:  # one that was rebuilt from an observation
            model = listed_model(model, old["model"].tables)
        new = type(self)(self.scenario, model, *tables, self.step, self.episode_seed, old.get("air"))
        kept = {name: old[name] for name in old.keys() & {"action_mode", "candidates", "observation"}}
        self.__class__, self.__dict__ = type(new), vars(new) | kept

    position_m = _row("position_m", "(N, 2); NaN while absent")
    velocity_mps = _row("velocity_mps", "(N, 2), over the last step")
    present = _row("present", "(N,)", bool)
    serving_bs = _row("serving", "(N,) cell index; -1 while absent", np.int64)
    rate_dl_bps = _row("rate_dl_bps", "(N,) offered downlink traffic")
    rate_ul_bps = _row("rate_ul_bps", "(N,) offered uplink traffic")
    sinr_dl = _row("sinr_dl", "(N,) linear")
    sinr_ul = _row("sinr_ul", "(N,) linear")
    phi_dl = _row("phi_dl", "(N,) from the serving cell")
    phi_ul = _row("phi_ul", "(N,) to the serving cell")
    covered_dl = _row("covered_dl", "(N,) False in downlink outage", bool)
    covered_ul = _row("covered_ul", "(N,) False in uplink outage", bool)
    ul_power_w = _row("ul_power_w", "(N,) power per PRB towards the serving cell")
    direct_power_w = _row("direct_power_w", "(N,) power in the coming step without clustering")
    direct_served_dl_bps = _row("direct_served_dl_bps", "(N,) downlink traffic served without clustering")
    direct_served_ul_bps = _row("direct_served_ul_bps", "(N,) uplink traffic served without clustering")
    role = _row("role", "(N,) in the last step: 0 direct, 1 head, 2 member", np.int64)
    link_age = _row("link_age", "(N,) steps for which a member has held its link, set-up included", np.int64)
    queued_dl_bits = _of_backlog("queued_dl_bits", "(N,) that wait to be downloaded, under file_traffic")
    queued_ul_bits = _of_backlog("queued_ul_bits", "(N,) that wait to be uploaded")
    arrived_dl_bits = _of_backlog("arrived_dl_bits", "(N,) of the downloads that arrived in the last step")
    arrived_ul_bits = _of_backlog("arrived_ul_bits", "(N,) of the uploads that arrived in the last step")
    energy_j = _row("energy_j", "(N,) used since the episode began")
    direct_energy_j = _row("direct_energy_j", "(N,) what would have been used without clustering")
    cell_prbs = _row("prbs", "(cells,) capacity, each way", table="cells")
    cell_direct_dl = _row("direct_dl", "(cells,) downlink PRBs needed without clustering", table="cells")
    cell_direct_ul = _row("direct_ul", "(cells,) uplink PRBs needed without clustering", table="cells")

    @property
    def model(self) -> Model:
        """What `d2d_row` and `find_pairs` read."""
        return self.step_model

    @property
    def params(self) -> np.ndarray:
        """`model.params`, without building the rest."""
        return self.step_model.params

    @property
    def assumed_truth(self) -> Truth:
        """These reports in the place of the truth, for `carry` and `score`."""
        return Truth(self.users, self.cells, None)

    @cached_property
    def history(self) -> History:
        """The history, for `score`."""
        return History(*history_in(self.users, self.cells), None)

    @property
    def last_head(self) -> np.ndarray:
        """(N,) the assignment of the last step."""
        return last_heads(self.users.array)

    @property
    def coupling_gain_db(self) -> np.ndarray:
        """(N,) of the serving link: antenna gain less path loss, shadowing and walls. NaN while absent."""
        with np.errstate(divide="ignore"):
            return np.where(self.present, 10 * np.log10(self.users.gain), np.nan)

    @property
    def d2d_gain_db(self) -> np.ndarray:
        """(N, N) the same between phones, in range or not. -inf on the diagonal and for an absent user."""
        n = self.n_users
        with memory_for("d2d_gain_db", n, 8):
            table = np.empty((n, n))
            for i in range(n):
                table[i] = self.link_gain_db(np.full(n, i), np.arange(n))
        return table

    def link_gain_db(self, member: np.ndarray, head: np.ndarray) -> np.ndarray:
        """(links,) `d2d_gain_db[member, head]`, without building the whole table."""
        gain, present = self._link_gain(member, head), self.present
        both = present[member] & present[head] & (member != head)
        return 10 * np.log10(gain, out=np.full(len(gain), -np.inf), where=both)

    def _link_gain(self, member: np.ndarray, head: np.ndarray) -> np.ndarray:
        x, y = self.users.position_m
        gain = (x[member] - x[head]) ** 2 + (y[member] - y[head]) ** 2
        channel_gain(self.params[0], self.step_model.tables, D2D, gain)
        return gain

    @property
    def n_users(self) -> int:
        """N, absent users included."""
        return self.users.array.shape[1]

    @property
    def prb_direct(self) -> float:
        """N^d + N^u of eqs. (2) and (3)."""
        return float(self.cells.direct_load[:2].sum())

    @cached_property
    def phi_d2d(self) -> np.ndarray:
        """(N, N) from row to column; inf out of range and on the diagonal. Built on first use."""
        params, tables = self.model
        if params["listed"][0]:
            phi = tables.view()
        else:
            with memory_for("phi_d2d", self.n_users, 8):
                phi = d2d_matrix(params, tables, self.users)
        phi.flags.writeable = False
        return phi

    def pairs(self, min_gain: float = 0.0) -> Pairs:
        """The pairs in range that save more than `min_gain` PRBs; `-inf` gives all of them."""
        with memory_for("the list of pairs", self.n_users):
            return Pairs(*find_pairs(*self.model, self.users, float(min_gain)))

    def pair_power(self, pairs: Pairs) -> PairPower:
        """What these pairs do to their users' power."""
        return PairPower(*pair_power(self.params, self.users, pairs.member, pairs.head, pairs.phi))

    def side_effects(self, pairs: Pairs) -> tuple[np.ndarray, np.ndarray]:
        """The observation's `harm_prbs` and `relief_prbs` for each of these pairs; 0 under fixed interference."""
        return np.zeros(len(pairs.head)), np.zeros(len(pairs.head))

    def limit_effects(self, pairs: Pairs) -> np.ndarray:
        """(4, pairs): the observation's candidate columns for `phone_limits`, in their order; 0 without them."""
        return np.zeros((4, len(pairs.head)))


class GainSnapshot(Snapshot):
    """The snapshot of a scenario that `needs_gains`. It answers from the gains in `radio`, and not from distance."""

    @cached_property
    def model(self) -> Model:  # type: ignore[override]
        """It lists every link, and is built on first use."""
        with memory_for("the table of D2D link costs", self.n_users, 8):
            phi = sidelink.phi_matrix(self.params, self.users, self.cells, self.radio)
        return listed_model(self.step_model, phi)

    @property
    def assumed_truth(self) -> Truth:
        """See `Snapshot`."""
        radio = self.radio
        return Truth(self.users, self.cells, Gains(radio.site_gain, radio.d2d_gain, radio.site_activity.tier))

    @cached_property
    def history(self) -> History:
        """See `Snapshot`."""
        sites, n_cells = self.radio.site_activity, len(self.cells.prbs)
        cells = CellActivity(np.array([sites.dl_share[:n_cells], sites.ul_sensitivity[:n_cells]]))
        return History(*history_in(self.users, self.cells), Activity(self.radio.phone_activity, cells))

    def _link_gain(self, member: np.ndarray, head: np.ndarray) -> np.ndarray:
        return self.radio.d2d_gain[member, head].astype(float)

    def pair_power(self, pairs: Pairs) -> PairPower:
        """With what power control saves. Each pair is charged the whole standby power of its head."""
        spared_head_w, spared_member_w, _, _, phi = self._effects(pairs)
        power = PairPower(*pair_power(self.params, self.users, pairs.member, pairs.head, phi))
        power.relay_draw[:, 2] += self.scenario.head_standby_w - spared_head_w
        power.member_w[:] -= spared_member_w
        return power

    def side_effects(self, pairs: Pairs) -> tuple[np.ndarray, np.ndarray]:
        """See `Snapshot`."""
        _, _, harm, relief, _ = self._effects(pairs)
        return harm, relief

    def limit_effects(self, pairs: Pairs) -> np.ndarray:
        """See `Snapshot`."""
        if not self.scenario.phone_limits:
            return super().limit_effects(pairs)
        return limit_effects(self.params, self.users, self.cells, self.radio, pairs.member, pairs.head)

    def _effects(self, pairs: Pairs) -> np.ndarray:
        return coupled.pair_effects(self.params, self.users, self.cells, self.radio, pairs.member, pairs.head)
