"""A run's folder under the things that happen to it: races, Ctrl-C, full disks, spreadsheets and edits."""

import dataclasses
import errno
import json
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from compare_cases import SMALL, SMALL_TOML, read_csv
from places import STORED
from safetensors.torch import save_file

from d2d_gym import compare
from d2d_gym.agents import Settings, load_agent
from d2d_gym.agents.storage import read_checkpoint
from d2d_gym.cli import main
from d2d_gym.errors import InputError, InputWarning
from d2d_gym.training import Run, final
from d2d_gym.training.folder import new_folder
from d2d_gym.training.progress import Progress, read_rows

QUICK = Settings(steps=32, n_envs=2, validations=2, validation_episodes=2)  # two iterations of SMALL
FLAGS = (
    "--scenario small.toml --steps 32 --n-envs 2 --validations 2 --validation-episodes 2 --workers 1 --quiet"
)
RELEASED = STORED / "run-v1"


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.setattr(Progress, "draw", lambda *_: None)
    monkeypatch.setattr("d2d_gym.evaluation.folder.report_files.write_report", lambda *_, **__: None)
    monkeypatch.chdir(tmp_path)
    Path("small.toml").write_text(SMALL_TOML)


@pytest.fixture
def folder():
    Run("run", SMALL, QUICK).train(progress=False)
    return Path("run")


def extend(folder):
    run = Run.resume(folder)
    run.settings = dataclasses.replace(run.settings, steps=run.settings.steps + 16)
    return run.train(progress=False)


def contents(folder):
    return {
        path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.suffix != ".lock"
    }


def edit(folder, part, **changes):
    facts = json.loads((folder / "run.json").read_text())
    facts[part] |= changes
    (folder / "run.json").write_text(json.dumps(facts))


def test_commands_of_one_second_get_a_folder_each_before_either_has_written():
    with new_folder(Path("runs/now")) as first, new_folder(Path("runs/now")) as second:
        assert (first.name, second.name) == ("now", "now-2")
        (second / "run.json").touch()
    assert list(Path("runs").iterdir()) == [second]


def test_the_printed_command_finishes_a_comparison_that_ctrl_c_stopped(monkeypatch, capsys):
    def interrupted(policies, seeds, **options):
        compare(policies, seeds[:-1], **options)
        raise KeyboardInterrupt

    flags = [*FLAGS.split(), "--baselines", "my cs=cs", "--test-episodes", "3", "--out", "my run"]
    with monkeypatch.context() as patch:
        patch.setattr(final, "compare", interrupted)
        assert main(["train", *flags]) == 130
    command = capsys.readouterr().err.split("Go on with: ")[1].splitlines()[0]
    assert main(shlex.split(command)[1:]) == 0
    assert [path.name for path in Path("my run").glob("comparison*")] == ["comparison"]
    rows = read_csv("my run/comparison/episodes.csv")
    assert sorted(row["seed"] for row in rows if row["policy"] == "my cs") == ["0", "1", "2"]

    # Other flags ask for another comparison, and the first is kept.
    assert main(["train", "--resume", "my run", *FLAGS.split(), "--baselines=none", "--test-episodes=1"]) == 0
    assert len(read_csv("my run/comparison-earlier/episodes.csv")) == 9
    assert len(read_csv("my run/comparison/episodes.csv")) == 3


@pytest.mark.parametrize("writes", range(5))
def test_a_start_on_a_full_disk_can_be_taken_up(writes, folder, monkeypatch, capsys):
    allowed = iter(range(writes))

    def fsync(_file):
        if next(allowed, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    start = ["train", *FLAGS.split(), "--baselines=", "--test-episodes=0", "--out=full"]
    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", fsync)
        assert main(start) == 2
    hint = capsys.readouterr().err.partition("Go on with: ")[2]
    assert bool(hint) == (writes > 0)
    assert main(shlex.split(hint.splitlines()[0])[1:] if hint else start) == 0
    assert (
        load_agent("full/last.safetensors").fingerprint == load_agent(folder / "last.safetensors").fingerprint
    )


def test_a_new_run_takes_what_a_failed_start_of_format_1_left_but_no_other_file():
    Path("run").mkdir()
    Path("run/progress.csv").write_text("my,own\n")
    with pytest.raises(InputError, match=r"already holds progress\.csv"):
        Run("run", SMALL, QUICK).train(progress=False)
    Path("run/progress.csv").write_text((RELEASED / "progress.csv").read_text().splitlines()[0] + "\n")
    Run("run", SMALL, QUICK).train(progress=False)
    assert len(read_csv("run/progress.csv")) == 3


def test_a_run_is_not_extended_under_a_comparison_that_is_being_written(folder):
    class Extends:
        def assign(self, snapshot):
            if not snapshot.step:
                before = contents(folder)
                with pytest.raises(InputError, match="still writing"):
                    extend(folder)
                assert contents(folder) == before
            return np.arange(snapshot.n_users)

    result = compare([Extends()], [0], scenario=SMALL, out=folder / "comparison", workers=1, progress=False)
    assert not result.failures
    (folder / "comparison-at-32").mkdir()
    extend(folder)
    assert (folder / "comparison-at-32-2" / "episodes.csv").exists()


def reordered(text):
    heading, *lines = text.splitlines()
    return "\n".join([heading, *reversed(lines), ",,,"])


SAVED_AS = {
    "semicolons": lambda text: text.replace(",", ";").replace(".", ",").encode("utf-8-sig"),
    "unicode text": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "no last line end": lambda text: text.rstrip().encode(),
    "one cell a line": lambda text: "".join(f'"{line}"\n' for line in text.splitlines()).encode(),
    "sorted": lambda text: reordered(text).encode(),
    "notes": lambda text: text.replace("\n", ",gr\xfcn\n").encode("cp1252"),
}


@pytest.mark.parametrize("style", SAVED_AS)
def test_progress_saved_from_a_spreadsheet_keeps_every_number(style, folder):
    path = folder / "progress.csv"
    rows, saved = read_csv(path), SAVED_AS[style](path.read_text())
    path.write_bytes(saved)
    extend(folder)
    assert read_csv(path)[:-1] == rows
    assert [copy.read_bytes() for copy in folder.glob("progress-*")] == [saved] * (style == "notes")


@pytest.mark.parametrize(("old", "new"), [("iteration", "Iteration no."), ("\n1,16,", "\n1,#REF!,")])
def test_unreadable_progress_is_named_and_nothing_changes(old, new, folder):
    (folder / "progress.csv").write_text((folder / "progress.csv").read_text().replace(old, new))
    before = contents(folder)
    with pytest.raises(InputError, match=r"progress\.csv is damaged"):
        extend(folder)
    assert contents(folder) == before


def test_progress_outlasts_a_spreadsheet_that_locks_and_saves_it_during_the_run(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    log = Progress(tmp_path, ("iteration", "steps"), -1)
    with monkeypatch.context() as patch, pytest.warns(InputWarning, match="close the program"):
        patch.setattr(Path, "open", refuse)
        log.add({"iteration": 0, "steps": 0})
    log.add({"iteration": 1, "steps": 8})
    (tmp_path / "progress.csv").write_text("iteration;steps\n0;0\n1;8")
    log.add({"iteration": 2, "steps": 16})
    assert (tmp_path / "progress.csv").read_text() == "iteration,steps\n0,0\n1,8\n2,16\n"


@pytest.mark.parametrize("cause", ["copy of last", "missing"])
def test_the_last_agent_can_take_the_place_of_the_best(cause, folder):
    (folder / "best.safetensors").unlink()
    if cause == "copy of last":
        shutil.copy(folder / "last.safetensors", folder / "best.safetensors")
    with pytest.warns(InputWarning, match=cause):
        extend(folder)
    scores = [row["validation_score"] for row in read_rows(folder / "progress.csv")[2:]]
    assert read_checkpoint(folder / "best.safetensors")[1]["validation_score"] == pytest.approx(max(scores))


@pytest.mark.parametrize(
    ("name", "source", "cause"),
    [
        ("last", "run/best.safetensors", "not the state of its training"),
        ("last", RELEASED / "last.safetensors", "another network"),
        ("best", RELEASED / "best.safetensors", "from another run"),
        ("best", "small.toml", "not a safetensors file"),
    ],
)
def test_a_wrong_checkpoint_is_named_and_nothing_changes(name, source, cause, folder):
    shutil.copy(source, folder / f"{name}.safetensors")
    before = contents(folder)
    with pytest.raises(InputError, match=cause):
        extend(folder)
    assert contents(folder) == before


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64, torch.int8])
def test_weights_of_any_float_type_load_with_their_values(dtype):
    tensors, facts = read_checkpoint(RELEASED / "best.safetensors")
    converted = {name: torch.from_numpy(values).to(dtype) for name, values in tensors.items()}
    save_file(converted, "x.safetensors", {"d2d-gym": json.dumps(facts)})
    if dtype == torch.int8:
        with pytest.raises(InputError, match="as I8"):
            load_agent("x.safetensors")
        return
    for name, values in load_agent("x.safetensors").weights.items():
        assert np.array_equal(values, converted[f"agent.{name}"].float().numpy())


@pytest.mark.parametrize(
    ("part", "name", "value"),
    [
        ("settings", "n_envs", 3),
        ("settings", "seed", 1),
        ("settings", "learning_rate", 0.1),
        ("settings", "validation_episodes", 3),
        ("scenario", "n_users", 13),
        ("scenario", "speed_kmh", 30.0),
    ],
)
def test_an_edit_of_run_json_is_named_and_nothing_changes(part, name, value, folder):
    edit(folder, part, **{name: value})
    before = contents(folder)
    with pytest.raises(InputError, match=f"trained with {name} = .*, not {value}"):
        extend(folder)
    assert contents(folder) == before


def test_an_edit_in_a_run_of_format_1_is_noticed_too():
    def edited(name, part, **changes):
        edit(folder := shutil.copytree(RELEASED, Path(name)), part, **changes)
        return folder

    with pytest.raises(InputError, match=r"learning_rate = 0\.004, not 0\.1"):  # by its first command
        extend(edited("a", "settings", learning_rate=0.1))
    with pytest.raises(InputError, match="another n_envs or n_steps"):
        extend(edited("b", "scenario", n_steps=9))
    with pytest.warns(InputWarning, match=r"scored 0\.4607 in validation and now scores"):
        extend(edited("c", "scenario", n_users=13))
