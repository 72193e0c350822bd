"""Scenarios that are valid, but whose figures may not mean what the user thinks."""

import numpy as np

from d2d_gym.network import layout
from d2d_gym.network import rows as R
from d2d_gym.network.params import table_distances_m
from d2d_gym.network.worlds import Worlds
from d2d_gym.scenario import PATH_LOSSES, LogDistance, Scenario
from d2d_gym.scenario.decibels import gain_doubts

_PROBES = 2048
_USERS_JUDGED = 256  # whose links stand for an own channel
_TOLERATED = 0.01  # of the users' positions


def all_warnings(worlds: Worlds, b: int) -> list[str]:
    """Every message for the scenario and for network b's episode."""
    s = worlds.scenario
    found = idle_settings(s) + free_signalling(s) + stranded_users(worlds, b)
    found += law_warnings(worlds) + own_gain_warnings(worlds, b)
    found += layout.folded_users(s, worlds.paths[b])
    if s.radio_map is not None:
        found += map_warnings(s, worlds.paths[b])
    elif s.sites:
        from d2d_gym.io.sites.masts import overlap_warnings  # loads SciPy

        found += overlap_warnings(s.sites)
    return found


def idle_settings(s: Scenario) -> list[str]:
    """A message for each value that was changed, but that the chosen models do not read."""
    default = Scenario()
    unread = dict.fromkeys(
        [name for name in PATH_LOSSES if name not in s.laws_in_use],
        "a scenario without a radio map or own gains for those links",
    )
    if not s.reads_shadowing:
        unread["shadowing_db"] = 'channel="paper" or an own macro_path_loss'
    if s.channel == "paper" and not s.indoor_share and s.radio_map is None:
        unread["carrier_ghz"] = 'channel="uma" or "umi"'
    if s.interference == "load":
        unread |= dict.fromkeys(("ul_interference_db", "d2d_interference_db"), 'interference="fixed"')
    if s.file_traffic:
        unread["traffic"] = "file_traffic=false"
    else:
        of_files = (
            "file_mbyte",
            "files_per_s",
            "upload_share",
            "file_drop_s",
            "path_switch_s",
            "waiting_weight",
        )
        unread |= dict.fromkeys(of_files, "file_traffic=true")
    if not s.d2d_power_control:
        unread |= dict.fromkeys(("d2d_target_snr_db", "d2d_over_uplink_db"), "d2d_power_control=true")
    return [
        f"{name} has no effect in this scenario: it needs {needs}"
        for name, needs in unread.items()
        if getattr(s, name) != getattr(default, name)
    ]


def free_signalling(s: Scenario) -> list[str]:
    """A message if new links have a cost that the reward leaves out. An own reward can read it from `info`."""
    if not s.link_setup_prb_s or s.saving_weight or s.reward is not None:
        return []
    return [
        "link_setup_prb_s has no effect on the reward with saving_weight=0: the signalling counts against prb_saving "
        "alone, and takes no throughput. To charge for changes of cluster, set role_change_weight or an own reward; "
        "otherwise set link_setup_prb_s=0"
    ]


def law_warnings(worlds: Worlds) -> list[str]:
    """Messages for path losses that were changed into something implausible."""
    s, found = worlds.scenario, []
    for name, table in zip(PATH_LOSSES, worlds.model.tables, strict=True):
        if name not in s.laws_in_use or (law := getattr(s, name)) == getattr(Scenario, name):
            continue
        distance_m, judged = table_distances_m(getattr(s, name.replace("path_loss", "min_distance_m")))
        gain_db = -law(distance_m) if type(law) is LogDistance else 10 * np.log10(2) * table
        sites = name != "d2d_path_loss"
        found += gain_doubts(name, gain_db[judged], distance_m[judged], s.carrier_ghz, sites=sites)
    return found


def _distances_m(s: Scenario, from_m: np.ndarray, to_m: np.ndarray) -> np.ndarray:
    """(from, to): under wrap-around, to the nearest copy."""
    shifts = complex(*layout.wrap_shift_m(s)) * np.append(0, np.exp(1j * np.pi / 3 * np.arange(6)))
    apart = (from_m @ [1, 1j])[:, None] - to_m @ [1, 1j]
    return np.abs(apart[..., None] + shifts).min(axis=2)


def own_gain_warnings(worlds: Worlds, b: int) -> list[str]:
    """Messages for what `site_gains` and `d2d_gains` last gave for network b."""
    s, around, found = worlds.scenario, worlds.surroundings, []
    if around is None:
        return []
    position_m = worlds.paths[b, worlds.clock[b]]
    users = np.flatnonzero(np.isfinite(position_m[:, 0]))[:_USERS_JUDGED]
    if s.site_gains is not None:
        gain_db = 10 * np.log10(around.site_gain[b][:, users])
        distance_m = _distances_m(s, worlds.sites[b, :, :2], position_m[users])
        # Among a few sectors, where they point may outweigh the distance.
        few_beams = 0 < sum(site.azimuth_deg is not None for site in s.sites) <= 6
        found += gain_doubts(
            "site_gains", gain_db, distance_m, s.carrier_ghz, sites=True, trend=not few_beams
        )
    if s.d2d_gains is not None:
        gain_db = 10 * np.log10(around.d2d_gain[b][np.ix_(users, users)])
        distance_m = _distances_m(s, position_m[users], position_m[users])
        found += gain_doubts("d2d_gains", gain_db, distance_m, s.carrier_ghz, sites=False)
    return found


def map_warnings(s: Scenario, paths: np.ndarray) -> list[str]:
    """Messages for a scenario that does not agree with its radio map."""
    town, found = s.radio_map, []
    assert town is not None
    if town.carrier_ghz is not None and abs(town.carrier_ghz / s.carrier_ghz - 1) > 0.01:
        found.append(
            f"the radio map is for {town.carrier_ghz:g} GHz, but its holes and the links between phones are computed "
            f"for {s.carrier_ghz:g} GHz: set carrier_ghz={town.carrier_ghz:g}"
        )
    if town.buildings is None:
        return found
    if s.channel == "paper" and s.d2d_gains is None:
        found.append(
            'the buildings of the radio map block no link between phones under channel="paper": use "uma"'
        )
    cells = (paths[np.isfinite(paths[..., 0])] - town.bounds_m[:2]) / town.cell_m
    x, y = np.clip(cells.astype(int), 0, np.array(town.buildings.shape[::-1]) - 1).T
    if len(x) and (inside := town.buildings[y, x].mean()) > _TOLERATED:
        found.append(
            f"{inside:.0%} of the users' positions lie in buildings of the radio map, where its gains say little: "
            "check that the paths and the map share their coordinates"
        )
    return found


def stranded_users(worlds: Worlds, b: int) -> list[str]:
    """A message if users of network b would rather attach to a site that only interferes.

    On the grid only macros count: that a neighbour's small cell reaches over the edge is part of the paper's setting.
    """
    s, sites = worlds.scenario, worlds.sites[b]
    plain = not (s.sites or s.hotspots or s.needs_gains or worlds.channels.shaded) and isinstance(
        s.mobility, str
    )
    if plain or len(sites) == s.n_cells:
        return []
    positions = worlds.paths[b].reshape(-1, 2)
    positions = positions[np.isfinite(positions[:, 0])]
    if not len(positions):
        return []
    positions = positions[np.linspace(0, len(positions) - 1, _PROBES).astype(int)]
    choice = R.Users(worlds.probe(b, positions, len(sites))).serving.astype(int)
    stranded = (choice >= s.n_cells) & (bool(s.sites) | (sites[choice, 2] == R.MACRO))
    if stranded.mean() <= _TOLERATED:
        return []
    remedy = "let those sites serve, or keep the users away from them" if s.sites else 'set area="all"'
    return [
        "some users hear a site that only interferes better than any that may serve them, "
        f"which lowers their SINR and overstates what clustering saves: {remedy}"
    ]
