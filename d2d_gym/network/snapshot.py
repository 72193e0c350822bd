"""`Snapshot`: one network at one step, as a policy sees it."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from d2d_gym.errors import InputError
from d2d_gym.network import rows as R
from d2d_gym.network.interference import coupled, sidelink
from d2d_gym.network.limited_pair import limit_effects
from d2d_gym.network.pairs import PairPower, Pairs, d2d_matrix, find_pairs, pair_power
from d2d_gym.network.params import Model, build_model, listed_model
from d2d_gym.network.radio.link_budget import channel_gain
from d2d_gym.network.state import Air, copy_into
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


def _row(rows: int | slice, doc: str, dtype: type = np.float64, block: str = "user") -> Any:
    def read(self: "Snapshot") -> np.ndarray:
        values = getattr(self, block)[rows].T.astype(dtype)
        values.flags.writeable = False
        return values

    return property(read, doc=doc)


def last_heads(user: np.ndarray) -> np.ndarray:
    """(..., N): the assignment of the last step, from (..., USER_ROWS, N)."""
    noted = user[..., R.LAST_HEAD, :].astype(np.int64)
    return np.where(noted > 0, noted - 1, np.arange(user.shape[-1]))


class Snapshot(Versioned):
    """The read-only state that the next action will meet. Later steps do not change it.

    φ is in PRBs per bit/s. Under `interference="load"` SINRs, φ and gains are as measured: the coming step's
    channels under the last step's interference. `model`, `user`, `cell` and `air` are the raw arrays, for compiled
    policies; `air` is None unless the scenario `needs_gains`.
    """

    # For `what_if`: the environment's action mode, and the (N, K) heads that a "candidates" action chooses from.
    action_mode, candidates = "assignment", np.zeros((0, 0), np.int64)

    def __init__(
        self,
        scenario: Scenario,
        model: Model,
        user: np.ndarray,
        cell: np.ndarray,
        step: int,
        episode_seed: int,
        air: Air | None = None,
    ) -> None:
        self.scenario, self.user, self.cell, self.air = scenario, user, cell, air
        self._model = model
        if air is None:
            self.model = model
        self.step = step  # steps already taken
        self.episode_seed = episode_seed

    def _upgrade(self, from_format: int) -> None:
        if from_format > 1:
            return
        user, cell = np.zeros((R.USER_ROWS, self.n_users)), np.zeros((R.CELL_ROWS, self.cell.shape[1]))
        user[R.GAIN] = user[R.DIRECT_SERVED_DL :] = cell[R.DIRECT_USED_DL :] = (
            np.nan
        )  # unless the pickle has them
        arrays = copy_into(user, self.user), copy_into(cell, self.cell)
        air = vars(self).get("air")
        self.__dict__ = vars(
            Snapshot(self.scenario, build_model(self.scenario), *arrays, self.step, self.episode_seed, air)
        )

    position_m = _row(slice(R.X, R.Y + 1), "(N, 2); NaN while absent")
    velocity_mps = _row(slice(R.VX, R.VY + 1), "(N, 2), over the last step")
    present = _row(R.PRESENT, "(N,)", bool)
    serving_bs = _row(R.SERVING, "(N,) cell index; -1 while absent", np.int64)
    rate_dl_bps = _row(R.RATE_DL, "(N,) offered downlink traffic")
    rate_ul_bps = _row(R.RATE_UL, "(N,) offered uplink traffic")
    sinr_dl = _row(R.SINR_DL, "(N,) linear")
    sinr_ul = _row(R.SINR_UL, "(N,) linear")
    phi_dl = _row(R.PHI_DL, "(N,) from the serving cell")
    phi_ul = _row(R.PHI_UL, "(N,) to the serving cell")
    covered_dl = _row(R.COVERED_DL, "(N,) False in downlink outage", bool)
    covered_ul = _row(R.COVERED_UL, "(N,) False in uplink outage", bool)
    ul_power_w = _row(R.UL_POWER, "(N,) power per PRB towards the serving cell")
    direct_power_w = _row(R.DIRECT_POWER, "(N,) power in the coming step without clustering")
    direct_served_dl_bps = _row(R.DIRECT_SERVED_DL, "(N,) downlink traffic served without clustering")
    direct_served_ul_bps = _row(R.DIRECT_SERVED_UL, "(N,) uplink traffic served without clustering")
    role = _row(R.ROLE, "(N,) in the last step: 0 direct, 1 head, 2 member", np.int64)
    energy_j = _row(R.ENERGY, "(N,) used since the episode began")
    direct_energy_j = _row(R.DIRECT_ENERGY, "(N,) what would have been used without clustering")
    cell_prbs = _row(R.PRBS, "(cells,) capacity, each way", block="cell")
    cell_direct_dl = _row(R.DIRECT_DL, "(cells,) downlink PRBs needed without clustering", block="cell")
    cell_direct_ul = _row(R.DIRECT_UL, "(cells,) uplink PRBs needed without clustering", block="cell")

    @cached_property
    def model(self) -> Model:
        """What `d2d_row` and `find_pairs` read. With `air` it lists every link, and is built on first use."""
        assert self.air is not None
        with memory_for("the table of D2D link costs", self.n_users, 8):
            phi = sidelink.phi_matrix(self._model.params, self.user, self.cell, self.air)
        return listed_model(self._model, phi)

    @property
    def params(self) -> np.ndarray:
        """`model.params`, without building the rest."""
        return self._model.params

    @property
    def last_head(self) -> np.ndarray:
        """(N,) the assignment of the last step."""
        return last_heads(self.user)

    @property
    def coupling_gain_db(self) -> np.ndarray:
        """(N,) of the serving link: antenna gain less path loss, shadowing and walls. NaN while absent."""
        with np.errstate(divide="ignore"):
            return np.where(self.present, 10 * np.log10(self.user[R.GAIN]), np.nan)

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
        if self.air is None:
            x, y = self.user[R.X], self.user[R.Y]
            gain = (x[member] - x[head]) ** 2 + (y[member] - y[head]) ** 2
            channel_gain(self.params[0], self._model.tables, R.D2D, gain)
        else:
            gain = self.air.d2d_gain[member, head].astype(float)
        present = self.present
        both = present[member] & present[head] & (member != head)
        return 10 * np.log10(gain, out=np.full(len(gain), -np.inf), where=both)

    @property
    def n_users(self) -> int:
        """N, absent users included."""
        return self.user.shape[1]

    @property
    def prb_direct(self) -> float:
        """N^d + N^u of eqs. (2) and (3)."""
        return float(self.cell[R.DIRECT_DL : R.DIRECT_UL + 1].sum())

    @cached_property
    def phi_d2d(self) -> np.ndarray:
        """(N, N) from row to column; inf out of range and on the diagonal. Built on first use."""
        if self.scenario.needs_gains:
            phi = self.model.tables.view()
        else:
            with memory_for("phi_d2d", self.n_users, 8):
                phi = d2d_matrix(*self.model, self.user)
        phi.flags.writeable = False
        return phi

    def pairs(self, min_gain: float = 0.0) -> Pairs:
        """The pairs in range that save more than `min_gain` PRBs; `-inf` gives all of them."""
        with memory_for("the list of pairs", self.n_users):
            return Pairs(*find_pairs(*self.model, self.user, float(min_gain)))

    def pair_power(self, pairs: Pairs) -> PairPower:
        """What these pairs do to their users' power."""
        if self.air is None:
            return PairPower(*pair_power(self.params, self.user, pairs.member, pairs.head, pairs.phi))
        spared_head_w, spared_member_w, _, _, phi = self._effects(pairs)
        power = PairPower(*pair_power(self.params, self.user, pairs.member, pairs.head, phi))
        power.relay_draw[:, 2] -= spared_head_w
        power.member_w[:] -= spared_member_w
        return power

    def side_effects(self, pairs: Pairs) -> tuple[np.ndarray, np.ndarray]:
        """The observation's `harm_prbs` and `relief_prbs` for each of these pairs; 0 under fixed interference."""
        harm, relief = np.zeros((2, len(pairs.head))) if self.air is None else self._effects(pairs)[2:4]
        return harm, relief

    def limit_effects(self, pairs: Pairs) -> np.ndarray:
        """(4, pairs): the observation's candidate columns for `phone_limits`, in their order; 0 without them."""
        if self.air is None or not self.scenario.phone_limits:
            return np.zeros((4, len(pairs.head)))
        return limit_effects(self.params, self.user, self.cell, self.air, pairs.member, pairs.head)

    def _effects(self, pairs: Pairs) -> np.ndarray:
        assert self.air is not None
        return coupled.pair_effects(self.params, self.user, self.cell, self.air, pairs.member, pairs.head)
