"""`d2d-gym render`, against frames of the environment itself."""

import gymnasium as gym
import numpy as np
import pytest
from integration_cases import EXAMPLES
from PIL import Image, ImageSequence

from d2d_gym import InputError, watch
from d2d_gym.baselines import make_policy
from d2d_gym.cli import main
from d2d_gym.render import drawing

BODY = np.s_[30 : drawing.HEIGHT]  # a panel's rows below its title


def render(out, *flags):
    return main(["render", "--out", str(out), *map(str, flags)])


def frames(name, seed, steps, **changes):
    """What the environment draws at steps 0 to `steps`, and the rewards."""
    env = gym.make("D2DCluster-v0", render_mode="rgb_array", action_mode="assignment", **changes).unwrapped
    env.reset(seed=seed)
    policy, drawn, rewards = make_policy(name), [env.render()[BODY]], []
    for _ in range(steps):
        rewards.append(env.step(policy.assign(env.snapshot()))[1])
        drawn.append(env.render()[BODY])
    return drawn, rewards


@pytest.mark.parametrize("scenario", [None, EXAMPLES / "station.toml"])
def test_a_png_shows_each_policy_on_the_same_seed(tmp_path, monkeypatch, scenario):
    titles, draw = [], drawing.Panel.draw
    monkeypatch.setattr(drawing.Panel, "draw", lambda *args: titles.append(args[2]) or draw(*args))
    out, flags = tmp_path / "new" / "a.PNG", ["--scenario", scenario] if scenario else []
    assert render(out, "--policies", "none,mine=ceea", "--seed", 3, "--step", 6, "--users", 25, *flags) == 0
    panels, shown = np.hsplit(np.array(Image.open(out))[BODY], 2), list(titles)
    for name, panel in zip(("none", "ceea"), panels, strict=True):
        drawn, rewards = frames(name, 3, 6, scenario=scenario, n_users=25)
        np.testing.assert_array_equal(panel, drawn[6])
    assert shown[0] == "none: score 0.000" and shown[1].startswith("mine: score ")
    assert float(shown[1].split()[-1].replace("−", "-")) == pytest.approx(np.mean(rewards), abs=5e-4)
    assert (panels[0] != panels[1]).any()


@pytest.mark.parametrize(
    ("flags", "steps"),
    [(["--step", 7, "--every", 3], [1, 4, 7]), (["--step", 2], [1, 2]), (["--step", 0], [0])],
)
def test_a_gif_shows_the_steps_asked_for(tmp_path, flags, steps):
    assert render(tmp_path / "a.gif", "--policies", "ecore", "--fps", 4, *flags) == 0
    drawn, shown = np.array(frames("ecore", 0, 7)[0], int), []
    with Image.open(tmp_path / "a.gif") as gif:
        for frame in ImageSequence.Iterator(gif):
            errors = np.abs(drawn - np.array(frame.convert("RGB"))[BODY]).mean(axis=(1, 2, 3))
            assert errors.min() < 3 and frame.info["duration"] == 250
            shown.append(errors.argmin())
    assert shown == steps


def test_five_policies_take_two_rows(tmp_path):
    assert render(tmp_path / "a.png", "--policies", "none,random,core", "ecore,calb", "--step", 1) == 0
    assert Image.open(tmp_path / "a.png").size == (3 * 512, 2 * 640 + 48)


def broken(snapshot):
    return np.arange(snapshot.n_users) if snapshot.step < 2 else 1 / 0


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--out", "a.mp4"], "--out must name a .png or .gif file"),
        (["--policies", "ecor"], "did you mean 'ecore'"),
        (["--policies", f"x={__name__}:broken"], "'x' failed at step 3 of seed 0: ZeroDivisionError"),
        (["--seed", -1], "seed must be at least 0"),
        (["--step", 121], "--step must be at most 120"),
        (["--every", 0], "--every must be at least 1"),
        (["--fps", 0], "--fps must be at least 0.1"),
        (["--scenario", "long.toml", "--every", 1], "5,000 frames are too many for one GIF: use --every 4"),
    ],
)
def test_a_mistake_gets_one_line_and_keeps_the_old_picture(tmp_path, monkeypatch, capsys, flags, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.gif").write_text("old")
    (tmp_path / "long.toml").write_text("n_steps = 5000")
    assert render("a.gif", *flags) == 2
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1
    assert (tmp_path / "a.gif").read_text() == "old" and len(list(tmp_path.iterdir())) == 2


def test_watch_gives_the_picture_of_the_command(tmp_path):
    assert (
        render(tmp_path / "a.gif", "--policies", "none,ceea", "--users", 20, "--step", 4, "--every", 2) == 0
    )
    picture = watch(["none", "ceea"], n_users=20, step=4, every=2)
    assert picture.data == (tmp_path / "a.gif").read_bytes() and len(repr(picture)) < 80
    with pytest.raises(InputError, match=r"must be saved as a \.gif file"):
        picture.save(tmp_path / "a.png")
    with pytest.raises(InputError, match="^step must be at most 120"):
        watch("none", step=121)
