"""Scenarios that are valid, but whose figures may not mean what the user thinks."""

import numpy as np

from d2d_gym.network import layout
from d2d_gym.network import rows as R
from d2d_gym.network.worlds import Worlds
from d2d_gym.scenario import Scenario

_PROBES = 2048
_TOLERATED = 0.01  # of the users' positions
_PAPER_CHANNEL = ("macro_path_loss", "small_path_loss", "d2d_path_loss", "shadowing_db")


def all_warnings(worlds: Worlds, b: int) -> list[str]:
    """Every message for the scenario and for network b's episode."""
    s = worlds.scenario
    found = idle_settings(s) + stranded_users(worlds, b) + layout.folded_users(s, worlds.paths[b])
    if s.sites:
        from d2d_gym.io.sites.masts import overlap_warnings  # loads SciPy

        found += overlap_warnings(s.sites)
    return found


def idle_settings(s: Scenario) -> list[str]:
    """A message for each value that was changed, but that the chosen models do not read."""
    default, unread = Scenario(), dict[str, str]()
    if s.channel != "paper":
        unread |= dict.fromkeys(_PAPER_CHANNEL, 'channel="paper"')
    elif not s.indoor_share:
        unread["carrier_ghz"] = 'channel="uma" or "umi"'
    if s.interference == "load":
        unread |= dict.fromkeys(("ul_interference_db", "d2d_interference_db"), 'interference="fixed"')
    if not s.d2d_power_control:
        unread |= dict.fromkeys(("d2d_target_snr_db", "d2d_over_uplink_db"), "d2d_power_control=true")
    return [
        f"{name} has no effect in this scenario: it needs {needs}"
        for name, needs in unread.items()
        if getattr(s, name) != getattr(default, name)
    ]


def stranded_users(worlds: Worlds, b: int) -> list[str]:
    """A message if users of network b would rather attach to a site that only interferes.

    On the grid only macros count: that a neighbour's small cell reaches over the edge is part of the paper's setting.
    """
    s, sites = worlds.scenario, worlds.sites[b]
    plain = not (s.sites or s.hotspots or s.needs_gains or worlds.shaded) and isinstance(s.mobility, str)
    if plain or len(sites) == s.n_cells:
        return []
    positions = worlds.paths[b].reshape(-1, 2)
    positions = positions[np.isfinite(positions[:, 0])]
    if not len(positions):
        return []
    positions = positions[np.linspace(0, len(positions) - 1, _PROBES).astype(int)]
    choice = worlds.probe(b, positions, len(sites))[R.SERVING].astype(int)
    stranded = (choice >= s.n_cells) & (bool(s.sites) | (sites[choice, 2] == R.MACRO))
    if stranded.mean() <= _TOLERATED:
        return []
    remedy = "let those sites serve, or keep the users away from them" if s.sites else 'set area="all"'
    return [
        "some users hear a site that only interferes better than any that may serve them, "
        f"which lowers their SINR and overstates what clustering saves: {remedy}"
    ]
