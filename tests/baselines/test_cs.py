"""The reconstruction of CS."""

import numpy as np
import pytest
from oracle_cases import DEGENERATE, OPTIONS, hand_built, make, network_of, play

from d2d_gym.baselines import make_policy

TWO_MACROS = ((0, 0), (500, 0, "macro", False))


def heads(env, **options):
    return list(make_policy("cs", **options).assign(env.snapshot()))


def test_the_two_thresholds_part_on_a_head_between_them():
    env = hand_built([(220, 0), (250, 0)], TWO_MACROS)
    assert 2.84 < 37.6 * np.log10(280 / 220) < 4.73  # the head's SIR, in dB
    assert heads(env) == heads(env, snr_db=4.73) == [0, 1]
    assert heads(env, snr_db=2.84) == [0, 0]


def test_the_threshold_also_bans_a_weak_d2d_link():
    env = hand_built([(130, 0), (260, 0)], TWO_MACROS)
    snr_db = 18 - 10 * np.log10(25) - (148 + 40 * np.log10(0.13)) - (-174 + 10 * np.log10(180e3) + 10.5)
    assert heads(env, snr_db=snr_db - 0.01) == [0, 0]
    assert heads(env, snr_db=snr_db + 0.01) == [0, 1]


def test_a_pair_that_would_radiate_more_does_not_form():
    """A loud D2D link saves even more PRBs, but costs more power than the macro saves."""
    for d2d_power_dbm, expected in ((18, [0, 0]), (60, [0, 1])):
        env = hand_built([(200, 0), (250, 0)], TWO_MACROS, d2d_power_dbm=d2d_power_dbm)
        assert network_of(env).gains()[1, 0] > 0
        assert heads(env) == expected


def test_the_pair_that_frees_most_prbs_forms_first():
    env = hand_built([(150, 0), (205, 0), (260, 0)], TWO_MACROS, d2d_range_m=70)
    gains = network_of(env).gains()
    assert gains[2, 1] > gains[1, 0] > 0
    assert heads(env) == [0, 1, 1]


@pytest.mark.parametrize(
    "changes", [{}, OPTIONS["own path loss"], OPTIONS["absent users"], *DEGENERATE.values()]
)
def test_clusters_are_valid_inside_one_cell_and_save_prbs(changes):
    for snapshot, head, _, info in play(make(n_steps=3, **changes), make_policy("cs", snr_db=2.84)):
        assert info["rejected"] == 0 and info["prb_saving"] >= 0
        assert (snapshot.serving_bs[head] == snapshot.serving_bs).all()
