"""What a batch keeps of its channels beside the tables, for each kind of network: drawing them, and probing them."""

import copy
from contextlib import nullcontext
from typing import Any

import numpy as np

from d2d_gym.jit import of_network
from d2d_gym.network import layout, links
from d2d_gym.network.interference import coupled
from d2d_gym.network.params import Model
from d2d_gym.network.radio import map_channel, own_gains, shadowing, spatial
from d2d_gym.network.rows import CellActivity, PhoneActivity, SiteReports, Users
from d2d_gym.network.shared_state import watched
from d2d_gym.network.state import Activity, Gains, PastGains, RadioState, padded
from d2d_gym.scenario import Scenario

_STEPS_WATCHED = 3  # at the start of an episode, for state that an own function shares with other episodes


class DistanceChannels:
    """The paper's channels, which follow from distance and from the shadowing `field`.

    Its attributes are the parts of the state that are None here, and arrays in `GainChannels`.
    """

    surroundings: Any = None
    gains: Any = None
    activity: Any = None
    radio: Any = None
    past_gains: Any = None
    given = False  # whether `look_up` must be called before each step

    def __init__(self, scenario: Scenario, model: Model, size: int) -> None:
        self.scenario = scenario
        self.shaded = scenario.shadowing_db > 0 and scenario.reads_shadowing
        self.field = np.zeros(
            (size, (len(layout.fixed_sites(scenario)) + 1) * self.shaded, shadowing.SHADOW_WAVES, 2)
        )

    @property
    def shadowing(self) -> np.ndarray | None:
        """`field`, or None so that the code for shadowing is not compiled."""
        return self.field if self.shaded else None

    @staticmethod
    def bytes_each(s: Scenario, n_sites: int) -> int:
        """About how much memory the channels of one network take."""
        return (128 + 16 * shadowing.SHADOW_WAVES * bool(s.shadowing_db)) * n_sites

    def draw(self, b: int, seed: int) -> None:
        """Give network b the channels of this seed."""
        if self.shaded:
            s = self.scenario
            shadowing.draw_field(seed, s.shadowing_db, s.shadowing_distance_m, self.field[b])

    def look_up(self, b: int, t: int, position_m: np.ndarray) -> None:
        """Fetch the gains of step t that come from outside the compiled step."""

    def probe(self, b: int, model: Model, sites: np.ndarray, n_cells: int, users: Users) -> None:
        """Associate these outdoor phones with the first `n_cells` sites of network b."""
        links.connect(model.params[0], model.tables, sites, n_cells, of_network(self.shadowing, b), users)


def _given_rows(s: Scenario, n_sites: int) -> tuple[int, int, int]:
    """The rows of the sites' gains, the phones' gains and their lines of sight that come from outside."""
    walled = s.radio_map is not None and s.radio_map.buildings is not None
    by_sight = walled and s.d2d_gains is None and "d2d_path_loss" not in s.laws_in_use
    of_sites = s.radio_map is not None or s.site_gains is not None
    return n_sites * of_sites, s.n_users * (s.d2d_gains is not None), s.n_users * by_sight


class GainChannels(DistanceChannels):
    """A gain for every link, in a scenario that `needs_gains`."""

    def __init__(self, scenario: Scenario, model: Model, size: int) -> None:
        super().__init__(scenario, model, size)
        s, sites, width = scenario, layout.fixed_sites(scenario), padded(scenario.n_users)
        given_rows = _given_rows(s, len(sites))
        self.given = any(given_rows)
        self.own_gains: list[dict[str, Any]] = [{} for _ in range(size)]  # each episode's copies, by field
        self.surroundings = spatial.empty_surroundings(layout.antennas(s), size, width, given_rows)
        self.gains = Gains(
            site_gain=np.zeros((size, len(sites), width), np.float32),
            d2d_gain=np.zeros((size, s.n_users, width), np.float32),
            site_tier=np.tile(sites[:, 2], (size, 1)),
        )
        self.activity = Activity(PhoneActivity.zeros(width, size), CellActivity.zeros(s.n_cells, size))
        reported = self.gains[:2]
        if s.has_delays:
            reported = [gain.copy() for gain in reported]
            delay = s.report_delay_steps
            self.past_gains = PastGains(
                *(np.zeros((size, delay, *g.shape[1:]), np.float32) for g in reported)
            )
        self.radio = RadioState(
            site_gain=reported[0],
            d2d_gain=reported[1],
            phone_activity=PhoneActivity.zeros(width, size),
            site_activity=SiteReports.zeros(len(sites), size),
            interference_w=np.zeros((size, s.n_cells, width), np.float32),
            harm=np.zeros((size, s.n_cells, width), np.float32),
        )
        self.radio.site_activity.dl_share[:] = 1.0
        self.radio.site_activity.ul_noise_w[:] = model.params["noise_ul_w"]
        self.radio.site_activity.tier[:] = sites[:, 2]

    @property
    def shadowing(self) -> np.ndarray:
        """`field`, which may have no rows."""
        return self.field

    @staticmethod
    def bytes_each(s: Scenario, n_sites: int) -> int:
        """About how much memory the channels of one network take."""
        per_pair = 8 + 4 * (s.d2d_gains is not None) + (s.radio_map is not None)
        copies = s.has_delays + s.report_delay_steps  # of all gains
        per_user = (per_pair + 4 * copies) * s.n_users + (24 + 4 * copies) * n_sites
        return DistanceChannels.bytes_each(s, n_sites) + s.n_users * per_user + 512 * n_sites

    def draw(self, b: int, seed: int) -> None:
        """Give network b the channels of this seed."""
        super().draw(b, seed)
        s = self.scenario
        spatial.draw_surroundings(seed, s, of_network(self.surroundings, b))
        given = [name for name in own_gains.NAMES if getattr(s, name) is not None]
        self.own_gains[b] = {name: own_gains.for_episode(s, name, seed) for name in given}

    def look_up(self, b: int, t: int, position_m: np.ndarray) -> None:
        """Put into `surroundings` what the radio map and the own functions give for network b at step t."""
        s, around = self.scenario, self.surroundings
        if s.radio_map is not None:
            grid = map_channel.grid_of(s.radio_map, s.carrier_ghz)
            map_channel.read_map(grid, position_m, around.site_gain[b], around.seen[b])
        for name, function in self.own_gains[b].items():
            with watched(name, getattr(s, name)) if b == 0 and t < _STEPS_WATCHED else nullcontext():
                if name == "site_gains":
                    gain = own_gains.site_gains(function, s, around.site_gain.shape[1], position_m)
                    around.site_gain[b, :, : s.n_users] = gain
                else:
                    around.d2d_gain[b, :, : s.n_users] = own_gains.d2d_gains(function, position_m)

    def probe(self, b: int, model: Model, sites: np.ndarray, n_cells: int, users: Users) -> None:
        """Associate these outdoor phones with the first `n_cells` sites of network b."""
        around, width = of_network(self.surroundings, b), padded(len(users.present))
        outdoors = spatial.empty_surroundings(around.antennas, 1, width, (len(around.site_gain), 0, 0))
        around = around._replace(phone=outdoors.phone[0], site_gain=outdoors.site_gain[0])
        self._probe_given(b, np.ascontiguousarray(users.position_m.T), around.site_gain)
        gain = np.empty((len(sites), width), np.float32)
        coupled.attach(model.params[0], model.tables, sites, n_cells, self.field[b], around, users, gain)

    def _probe_given(self, b: int, position_m: np.ndarray, gain: np.ndarray) -> None:
        """An own function is asked on a copy, and for as many positions at a time as there are users."""
        s, function = self.scenario, copy.deepcopy(self.own_gains[b].get("site_gains"))
        if s.radio_map is not None:
            map_channel.read_site_gains(map_channel.grid_of(s.radio_map, s.carrier_ghz), position_m, gain)
        for first in range(0, len(position_m) if function is not None else 0, s.n_users):
            part = position_m[first : first + s.n_users]
            of_part = own_gains.site_gains(function, s, len(gain), np.resize(part, (s.n_users, 2)))
            gain[:, first : first + len(part)] = of_part[:, : len(part)]


def channels_of(scenario: Scenario) -> type[DistanceChannels]:
    """The class that holds this scenario's channels."""
    return GainChannels if scenario.needs_gains else DistanceChannels
