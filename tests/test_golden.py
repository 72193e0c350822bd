"""The released ids give what they gave when they were released."""

from pathlib import Path

import golden
import numpy as np
import pytest

STORED = Path(__file__).parent / "stored"


def check(case, policy):
    played, prefix, stored = golden.play(case, policy), f"{case}/{policy}/", {}
    for file in STORED.glob("golden-*.npz"):
        with np.load(file) as arrays:
            stored |= {key.removeprefix(prefix): arrays[key] for key in arrays if key.startswith(prefix)}
    assert stored.keys() == played.keys()
    if case.startswith("urban") and not case.startswith(
        "urban-v1"
    ):  # 0.2.0's shares were wrong, but not their sums
        for key in stored.keys() & {"reward_share", "saving_share"}:
            stored[key], played[key] = stored[key].sum(), played[key].sum()
    for key, value in stored.items():
        # Observations are float32, and a processor without fused multiply-add rounds otherwise.
        tolerance = 1e-6 if key.startswith(("first", "last", "column")) else 1e-9
        if case.startswith("urban"):  # its channels are float32 too
            tolerance = 3e-4
        np.testing.assert_allclose(played[key], value, rtol=tolerance, atol=tolerance, err_msg=key)


@pytest.mark.parametrize(("case", "policy"), golden.episodes())
def test_episode_is_as_released(case, policy):
    check(case, policy)


@pytest.mark.parametrize(
    "planted", [{"attenuation": 0.550001}, {"idle_power_w": 0.040001}, {"speed_kmh": 3.0001}], ids=str
)
def test_a_planted_change_is_noticed(monkeypatch, planted):
    monkeypatch.setitem(golden.CASES, "small", ("D2DCluster-Small-v0", planted, ()))
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        check("small", "scrambled")
