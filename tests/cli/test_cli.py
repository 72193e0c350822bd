"""What all commands share: help, and one line without a traceback for wrong input."""

import io
import re
import subprocess
import sys

import pytest
from compare_cases import run

from d2d_gym import __version__
from d2d_gym.cli import COMMANDS, main
from d2d_gym.scenario import PRESETS


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(command, capsys):
    with pytest.raises(SystemExit) as exit_info:
        main([command, "--help"])
    assert exit_info.value.code == 0 and f"usage: d2d-gym {command}" in capsys.readouterr().out


def test_the_help_of_train_names_the_default_algorithm_of_each_id(capsys, monkeypatch):
    def defaults():
        with pytest.raises(SystemExit):
            main(["train", "--help"])
        listed = re.search(r"follows the scenario: (.+?)\)", capsys.readouterr().out)[1]
        parts = (part.split(" for ") for part in listed.split("; "))
        return {env_id: algo for algo, ids in parts for env_id in ids.split(", ")}

    monkeypatch.setenv("COLUMNS", "10000")
    assert defaults() == dict.fromkeys(PRESETS, "ppo") | {
        "D2DUrban-v0": "pairs",
        "D2DUrban-v1": "dcg",
        "D2DFiles-v0": "ppo-mlp",
    }
    monkeypatch.setitem(PRESETS, "D2DUrban-v1", PRESETS["D2DUrban-v0"])
    assert defaults()["D2DUrban-v1"] == "pairs"


@pytest.mark.parametrize("command", ["train", "compare", "render", "reproduce"])
def test_every_command_reads_a_scenario_file(command, tmp_path, capsys):
    (tmp_path / "typo.toml").write_text("n_user = 5")
    out = tmp_path / "out.png"
    assert main([command, "--scenario", str(tmp_path / "typo.toml"), "--out", str(out)]) == 2
    assert "n_users" in capsys.readouterr().err and not out.exists()


@pytest.mark.parametrize(
    ("words", "cause"),
    [(["trian"], "'train'"), (["compare", "--polices", "x"], "'--policies'"), (["-x"], "command")],
)
def test_a_wrong_word_gets_one_line(words, cause, capsys):
    assert main(words) == 2
    message = capsys.readouterr().err
    assert cause in message and message.count("\n") == 1


def test_the_module_runs_as_the_command():
    def command(*words):
        return subprocess.run([sys.executable, "-m", "d2d_gym", *words], capture_output=True, text=True)

    assert command("--version").stdout.split() == ["d2d-gym", __version__]
    wrong = command("compare", "--policies", "ceaa")
    assert wrong.returncode == 2 and "'ceea'" in wrong.stderr and "Traceback" not in wrong.stderr


def test_a_label_that_the_terminal_cannot_show_is_escaped(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(raw := io.BytesIO(), "cp1252", write_through=True))
    print(run({"β é": "none"}, [0]).table())
    assert b"\n\\u03b2 \xe9 " in raw.getvalue()
    monkeypatch.setattr("d2d_gym.evaluation.folder.report_files.save_figures", lambda comparison, folder: [])
    assert (
        main(
            [
                "compare",
                *["--policies", "β=none", "--seeds", "0", "--workers", "1", "--out"],
                str(tmp_path / "γ"),
            ]
        )
        == 0
    )
    assert b"\\u03b3" in raw.getvalue()


@pytest.mark.filterwarnings("default::d2d_gym.errors.InputWarning")
def test_a_doubt_is_one_plain_line_however_many_workers_have_it(tmp_path, monkeypatch, capfd):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "doubting.py").write_text(
        "import warnings, d2d_gym.errors as e\n"
        "warnings.warn('is it so?', e.InputWarning)\n"
        "def act(snapshot):\n"
        "    warnings.warn('is it so?', e.InputWarning)\n"
        "    warnings.warn('only a worker sees this', e.InputWarning)\n"
        "    return {}\n"
    )
    assert (
        main(
            [
                "compare",
                "--policies",
                "doubting:act",
                "--seeds",
                "0:4",
                "--users",
                "4",
                "--workers",
                "2",
                "--quiet",
            ]
        )
        == 0
    )
    assert capfd.readouterr().err == "warning: is it so?\nwarning: only a worker sees this\n"
