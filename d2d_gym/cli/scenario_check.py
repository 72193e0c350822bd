"""What `d2d-gym scenario --check` understood of a scenario, and what it finds implausible."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from d2d_gym.env.single import D2DClusterEnv
from d2d_gym.errors import InputError
from d2d_gym.io.traces import Trace, TraceMobility
from d2d_gym.network import layout
from d2d_gym.scenario import Scenario, Site
from d2d_gym.scenario.parts import MapLike

_TRIAL_STEPS = 200
_FAST_KMH = 150  # no crowd or town traffic keeps this up
_SLOW_KMH = 0.3  # a tenth of walking pace
_LEAP_KMH = 500  # faster than any train
_NEAR_SITES_M = 5.0
_FAR_SITE_M = 5000.0
_LONG_GAP_S = 1800.0


@dataclass
class Trial:
    """The start of seed 0 without clustering. The lists have an entry for each step."""

    present: list[int]
    throughput_bps: list[float]
    uncovered: int = 0  # users in downlink outage, summed over the steps
    in_range: bool = False  # whether any two users could ever be linked
    gains: bool = False  # whether any link would ever have saved PRBs


def run_trial(scenario: Scenario) -> Trial:
    """Run the start of seed 0 without clustering."""
    env, trial = D2DClusterEnv(scenario), Trial([], [])
    env.reset(seed=0)
    for _ in range(min(scenario.n_steps, _TRIAL_STEPS)):
        snapshot = env.snapshot()
        trial.present.append(int(snapshot.present.sum()))
        trial.uncovered += int((snapshot.present & ~snapshot.covered_dl).sum())
        trial.gains = trial.gains or len(snapshot.pairs().head) > 0
        trial.in_range = trial.in_range or trial.gains or len(snapshot.pairs(-np.inf).head) > 0
        trial.throughput_bps.append(env.step(np.zeros(scenario.n_users, int))[4]["throughput_dl_bps"])
    return trial


def _median_speed_kmh(trace: Trace) -> float | None:
    """The median speed between samples, leaving out those at which a node stands still."""
    speeds = trace.moves()[0]
    return 3.6 * float(np.median(speeds[speeds > 0])) if speeds.any() else None


def _describe_trace(mobility: TraceMobility, s: Scenario) -> str:
    trace = mobility.trace
    speed_kmh = _median_speed_kmh(trace)
    speed = f"median speed {speed_kmh:,.{1 if speed_kmh >= 1 else 3}f} km/h" if speed_kmh else "nobody moves"
    facts = [repr(trace).strip("<>"), speed, f'place = "{mobility.placement(s)}"']
    if trace.origin:
        facts.append(f"(0, 0) is at longitude {trace.origin[0]:.5f}, latitude {trace.origin[1]:.5f}")
    return ", ".join(facts)


def _describe_sites(sites: tuple[Site, ...]) -> str:
    places = np.unique([(site.x_m, site.y_m) for site in sites], axis=0)
    small, sectors = sum(s.kind == "small" for s in sites), sum(s.azimuth_deg is not None for s in sites)
    text = f"{len(sites):,} sites on {len(places):,} mast(s): {len(sites) - small:,} macro, {small:,} small"
    text += f", {sectors:,} with an azimuth" * bool(sectors)
    if len(places) > 1:
        text += f"; median {np.median(KDTree(places).query(places, 2)[0][:, 1]):,.1f} m to the next mast"
    return text


def _describe_map(town: MapLike) -> str:
    holes, where = town.gain_db == -np.inf, "cells"
    text = repr(town).strip("<>").removeprefix("RadioMap of ")
    text += f"; {holes.sum():,} of its {holes.size:,} gains are holes"
    if town.streets is not None:
        holes, where = holes[:, town.streets], "street cells"
        text += f" ({holes.mean():.0%} on the streets)"
    text += f" and were filled; no site reaches {holes.all(axis=0).mean():.0%} of the {where}"
    return text + (
        "; no buildings" if town.buildings is None else f"; {town.buildings.mean():.0%} is built on"
    )


def summary(s: Scenario, trial: Trial) -> dict[str, str]:
    """A line of description for each topic."""
    x_min, y_min, x_max, y_max = s.bounds_m
    lines = {
        "episode": f"{s.n_users:,} users, {s.n_steps:,} steps of {s.step_s:g} s",
        "layout": f"{s.n_cells} serving cell(s), users within {x_max - x_min:,.0f} m by {y_max - y_min:,.0f} m",
    }
    if s.sites:
        lines["sites"] = _describe_sites(s.sites)
    if s.radio_map is not None:
        lines["map"] = _describe_map(s.radio_map)
    lines["radio"] = f'channel = "{s.channel}", interference = "{s.interference}"'
    lines["traffic"] = _describe_traffic(s)
    if s.has_delays:
        lines["delays"] = (
            f"reports {s.report_delay_steps} step(s) late and {s.report_noise_db:g} dB off, links up after "
            f"{s.link_setup_steps} step(s), {s.head_standby_w:g} W of standby power"
        )
    if isinstance(s.mobility, TraceMobility):
        lines["mobility"] = _describe_trace(s.mobility, s)
    else:
        lines["mobility"] = f"{s.mobility} at {s.speed_kmh:g} km/h, {len(s.hotspots)} hotspot(s)"
    fewest, most = min(trial.present), max(trial.present)
    lines["seed 0"] = (
        f"{len(trial.present)} steps without clustering: {f'{fewest} to {most}' if fewest < most else most} users "
        f"present, {np.mean(trial.throughput_bps) / 1e6:.3g} Mbit/s downlink"
    )
    return lines


def _describe_traffic(s: Scenario) -> str:
    if not isinstance(s.traffic, tuple):
        return f"own model {type(s.traffic).__name__}"
    sessions = f", in sessions of {s.session_s:g} s with gaps of {s.session_gap_s:g} s" * (s.session_s > 0)
    if s.file_traffic:
        rates = f"{s.files_per_s:g}/{s.files_per_s * s.upload_share:g}"
        return f"{rates} files of {s.file_mbyte:g} MB a second down/up for each user{sessions}"
    classes = (f"{c.share:.0%} {c.name or 'at'} {c.dl_bps / 1e3:,g}/{c.ul_bps / 1e3:,g}" for c in s.traffic)
    return f"{', '.join(classes)} kbit/s down/up{sessions}"


def _trace_warnings(mobility: TraceMobility, s: Scenario) -> Iterator[str]:
    trace = mobility.trace
    speeds, durations_s = trace.moves()
    speed_kmh = _median_speed_kmh(trace)
    if speed_kmh is not None and speed_kmh > _FAST_KMH:
        yield (
            f"the trace's median speed is {speed_kmh:,.0f} km/h, which is implausible for walkers or town traffic: "
            "look at its length_unit, time_unit, fps and id column"
        )
    elif (leaps := (3.6 * speeds > _LEAP_KMH).sum()) > 0:
        yield (
            f"{leaps:,} of the trace's {len(speeds):,} moves are faster than {_LEAP_KMH} km/h, up to "
            f"{3.6 * speeds.max():,.0f}: these may be stray fixes, or several people under one id"
        )
    if speed_kmh is not None and speed_kmh < _SLOW_KMH:
        yield (
            f"the trace's median speed is only {speed_kmh:.2g} km/h: unless people stand, its times are frames "
            "(fps) or smaller units (time_unit), or its positions degrees (geographic) or km (length_unit)"
        )
    gaps = (durations_s > _LONG_GAP_S) & (speeds > 0)
    if gaps.any() and durations_s[gaps].max() > 20 * np.median(durations_s):
        yield (
            f"nodes glide through {gaps.sum():,} gap(s) of up to {durations_s[gaps].max() / 3600:,.1f} h between "
            f"samples: to have them absent meanwhile set max_gap_s={_LONG_GAP_S:.0f}"
        )
    if s.sites:
        some = mobility.on_layout(trace.xy_m[:: 1 + len(trace.xy_m) // 1000], s)
        apart_m = np.median(KDTree([(site.x_m, site.y_m) for site in s.sites]).query(some)[0])
        if apart_m > _FAR_SITE_M:
            yield f"the trace is a median {apart_m / 1000:,.1f} km from the nearest site"


def _site_warnings(sites: tuple[Site, ...]) -> Iterator[str]:
    """Warn of sites in one place, unless they are sectors that point apart, or a macro and a small cell."""
    xy = np.array([(site.x_m, site.y_m) for site in sites])
    azimuth = [site.azimuth_deg for site in sites]
    gaps_m = [
        float(np.linalg.norm(xy[a] - xy[b]))
        for a, b in KDTree(xy).query_pairs(_NEAR_SITES_M)
        if sites[a].kind == sites[b].kind and (azimuth[a] == azimuth[b] or None in (azimuth[a], azimuth[b]))
    ]
    if gaps_m:
        yield (
            f"{len(gaps_m):,} pair(s) of sites are within {_NEAR_SITES_M:g} m, the closest {min(gaps_m):.3g} m apart, "
            "and jam each other: if the positions are degrees or km, say so by geographic or length_unit; if they "
            f"are the cells of one mast, give azimuths or for a file of sites set merge_m={_NEAR_SITES_M:g}"
        )


def _better_offset(mobility: TraceMobility, s: Scenario) -> list[int] | None:
    """A shift of the trace towards the edge of the area under which some pair does gain."""
    x_min, _, x_max, _ = s.bounds_m
    kept: dict[str, Any] = {"place": mobility.place, "start_s": mobility.start_s, "crop": mobility.crop}
    for share in (0.4, 0.25, -0.4):
        offset_m = round(mobility.offset_m[0] + share * (x_max - x_min)), round(mobility.offset_m[1])
        shifted = TraceMobility(mobility.trace, offset_m=offset_m, **kept)
        with suppress(InputError), warnings.catch_warnings(action="ignore"):
            if run_trial(s.replace(mobility=shifted)).gains:
                return list(offset_m)
    return None


def _no_gain(s: Scenario, trial: Trial) -> str:
    if max(trial.present) < 2:
        why = "no two users are present at one time"
    elif not trial.in_range:
        why = f"no two users come within D2D range (at most {s.d2d_range_m:g} m) of each other"
    else:
        why = "neighbours have links so alike, as next to a site, that relaying costs more PRBs than it saves"
        if isinstance(s.mobility, TraceMobility) and (offset_m := _better_offset(s.mobility, s)):
            why += f"; to move the trace to where some gain, set offset_m={offset_m}"
    return f"no pair gains in any step of seed 0, so no policy can save PRBs there: {why}"


def doubts(s: Scenario, trial: Trial) -> Iterator[str]:
    """A warning for each setting that is allowed but implausible."""
    if isinstance(s.mobility, TraceMobility):
        yield from _trace_warnings(s.mobility, s)
    elif s.speed_kmh > _FAST_KMH:
        yield f"every user moves at {s.speed_kmh:g} km/h, which is implausible for walkers or town traffic"
    if s.sites:
        yield from _site_warnings(s.sites)
    if trial.uncovered > 0.25 * sum(trial.present):
        yield f"users are without downlink coverage {trial.uncovered / sum(trial.present):.0%} of the time"
    if not trial.gains:
        yield _no_gain(s, trial)


def draw(path: Path, s: Scenario) -> None:
    """Draw the whole trace over the sites; without a trace, the paths of seed 0."""
    from d2d_gym.render.trace_map import draw_map, trace_moves  # matplotlib is slow to load

    sites, traced = s.sites, isinstance(s.mobility, TraceMobility)
    if not sites or not traced:  # a trace that misses the area cannot be run, but is worth seeing
        env = D2DClusterEnv(s.replace(mobility="random-direction") if traced else s)
        env.reset(seed=0)
        worlds = env.simulator.worlds
        sites = sites or tuple(  # with the small cells where seed 0 has them
            replace(site, x_m=x, y_m=y)
            for site, (x, y, _) in zip(layout.sites_of(s), worlds.sites[0], strict=True)
        )
    if isinstance(s.mobility, TraceMobility):
        moves, label = trace_moves(s.mobility, s), s.mobility.trace.path.name
    else:
        paths = worlds.paths[0][: _TRIAL_STEPS + 1, :500]
        moves, label = np.stack([paths[:-1], paths[1:]], 2).reshape(-1, 2, 2), "users of seed 0"
    draw_map(path, s, sites, moves, label)
