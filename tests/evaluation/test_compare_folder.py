"""The output folder: what it holds, what resumes, and what is refused."""

import html
import json
import re
import shutil
import subprocess

import pytest
from compare_cases import SMALL, contents, direct, metrics, read_csv, run

from d2d_gym import InputError, __version__
from d2d_gym.evaluation import PolicyFailedWarning
from d2d_gym.evaluation.folder import report_files
from d2d_gym.evaluation.report import figures
from d2d_gym.evaluation.report.formats import latex_text
from d2d_gym.io.scenario_file import scenario_from_dict

LABELS = ["<script>alert(1)</script>", "=SUM(A1);+2", r"_$\frac{$ 5% & a|b #1", "[x](y) *z* 日本"]


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(report_files, "save_figures", lambda comparison, folder: [])


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    policies = dict(zip(LABELS, ["ceea", "ecore", "none", "priced"], strict=True))
    return run(policies, bound=True, out=tmp_path_factory.mktemp("report"))


def test_the_page_is_self_contained_and_labels_stay_text(written):
    page = (written.out / "report.html").read_text("utf-8")
    assert "<script" not in page and not re.search(r'href=|url\(|src="(?!data:)', page)
    assert page.count('src="data:image/png;base64,') == 5
    assert [html.unescape(label) for label in re.findall('"row"><div>(.*?)</div>', page)][:4] == LABELS
    assert f"{written.values(LABELS[1]).mean():.3f}" in page
    assert '<div class="changed"><dt>n_users</dt><dd>12</dd>' in page


def test_labels_stay_text_in_tables_and_spreadsheets(written):
    markdown, latex = ((written.out / name).read_text("utf-8") for name in ("table.md", "table.tex"))
    assert r"| \<script\>alert(1)\</script\> |" in markdown and r"| \[x\](y) \*z\* 日本 |" in markdown
    assert r"| \_\$\\frac{\$ 5% \& a\|b \#1 |" in markdown
    assert r"\_\$\textbackslash{}frac\{\$ 5\% \& a\textbar{}b \#1 & " in latex and "\n{[}x{]}(y)" in latex
    for name in ("episodes.csv", "summary.csv"):
        labels = {row["policy"] for row in read_csv(written.out / name)}
        assert labels == {LABELS[0], "'" + LABELS[1], *LABELS[2:], "bound"}


def test_figures_are_png_and_pdf_and_show_every_label(written):
    shown = [chart for chart in figures.CHARTS if chart.applies(written)]
    assert len(shown) == len(list(written.out.glob("figures/*.png"))) == 5
    for chart in shown:
        assert (written.out / f"figures/{chart.name}.png").read_bytes().startswith(b"\x89PNG")
        assert (written.out / f"figures/{chart.name}.pdf").read_bytes().startswith(b"%PDF")
    tradeoff = figures.CHARTS[0].draw(written)
    assert [text.get_text() for text in tradeoff.legends[0].get_texts()] == LABELS
    points = [line.get_ydata()[0] for line in tradeoff.axes[0].lines if line.get_marker() != "None"]
    assert points == pytest.approx([100 * written.values(label, "prb_saving").mean() for label in LABELS])


def test_the_manifest_and_summary_record_the_run(written):
    manifest = json.loads((written.out / "manifest.json").read_text())
    assert (manifest["format_version"], manifest["versions"]["d2d-gym"]) == (1, __version__)
    assert scenario_from_dict(manifest["scenario"]) == SMALL and manifest["seeds"] == [0, 1, 2]
    rows = read_csv(written.out / "summary.csv")
    row = next(row for row in rows if (row["policy"], row["metric"]) == (LABELS[3], "score"))
    assert float(row["mean"]) == pytest.approx(written.values(LABELS[3]).mean())
    assert float(row["difference"]) == pytest.approx(
        (written.values(LABELS[3]) - written.values(LABELS[0])).mean()
    )


def test_more_seeds_and_policies_extend_a_run(tmp_path, no_figures):
    first = run(["ceea"], range(2), out=tmp_path)
    extended = run(["ecore", "ceea"], range(3), out=tmp_path)
    assert all(
        row in extended.episodes for row in first.episodes
    )  # their timing too, so they did not run again
    assert metrics(extended) == metrics(run(["ecore", "ceea"], range(3)))
    assert len(read_csv(tmp_path / "episodes.csv")) == 6


def weighted(weight):
    return lambda snapshot, info: weight * info["prb_saving"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"scenario": SMALL.replace(reward=weighted(1), speed_kmh=4)}, "speed_kmh = 3.0, not 4.0"),
        ({"scenario": SMALL.replace(reward=weighted(2))}, "another reward"),
        ({"policies": {"a": "ceea:w=0.5", "b": direct}}, "'a' had other weights, options or code"),
        ({"policies": {"a": "ceea", "b": lambda s: {}}}, "'b' had other weights, options or code"),
        ({"policies": {"a": "ceea"}}, "include the policy 'b'"),
        ({"seeds": range(1, 5)}, "include seed 0"),
    ],
)
def test_another_runs_results_are_left_as_they_are(change, message, tmp_path, no_figures):
    request = {
        "policies": {"a": "ceea", "b": direct},
        "scenario": SMALL.replace(reward=weighted(1)),
        "out": tmp_path,
    }
    run(**request)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=message):
        run(**request | change)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("episodes.csv", "policy,seed\n", "already holds episodes.csv"),
        ("report.html", "mine", "already holds report.html"),
        ("manifest.json", "[1]", "not from a comparison"),
        ("manifest.json", '{"format": "d2d-gym comparison", "format_version": 2}', "format 2"),
    ],
)
def test_foreign_files_are_never_overwritten(name, text, message, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        run(["none"], out=tmp_path)
    assert contents(tmp_path) == {tmp_path / name: text.encode()}


def test_a_damaged_line_is_named(tmp_path, no_figures):
    run(["none"], out=tmp_path)
    journal = tmp_path / "episodes.jsonl"
    journal.write_text(journal.read_text().replace('"seed": 1', '"seed" 1'))
    with pytest.raises(InputError, match="line 2 is damaged"):
        run(["none"], out=tmp_path)


def test_a_policy_that_never_ran_is_reported_and_can_be_mended(tmp_path, no_figures):
    with pytest.warns(PolicyFailedWarning):
        run({"ecore": "ecore", "ceea": lambda s: 1 / 0}, out=tmp_path)
    assert "FAILED: ceea on seeds 0 to 2: ZeroDivisionError" in (tmp_path / "report.html").read_text("utf-8")
    assert len(run({"ecore": "ecore", "ceea": direct}, out=tmp_path).episodes) == 6
    assert not (tmp_path / "failures.txt").exists()


@pytest.mark.parametrize(
    ("label", "expected"),
    [
        ("β=0.1, λ, Δ, µ, Β", r"$\beta$=0.1, $\lambda$, $\Delta$, $\mu$, B"),
        ("Müller–Šø ≤ 2×", r"M\"{u}ller\textendash{}\v{S}\o{} $\le$ 2$\times$"),
        ("日 --", r"{\footnotesize U+65E5} -{}-"),
    ],
)
def test_latex_gets_ascii_for_any_label(label, expected):
    latex = run({label: "ecore", "ceea": "ceea"}, [0], reference=label).latex()
    assert f"\n{expected} & " in latex and latex.isascii()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_latex_compiles(written, tmp_path):
    letters = "".join(
        chr(code) for code in [*range(32, 0x250), *range(0x370, 0x400), 0xFB01, 0xFF05, 0x1F600]
    )
    body = (written.out / "table.tex").read_text("ascii") + "\n" + " ".join(map(latex_text, letters))
    page = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "page.tex").write_text(page, "ascii")
    done = subprocess.run(["pdflatex", "-interaction=nonstopmode", "page"], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stdout.decode()


def test_steps_that_a_solver_did_not_prove_are_counted_and_mark_its_row(tmp_path, no_figures):
    class Hurried:
        def assign(self, snapshot):
            self.proven = snapshot.step >= 2
            return direct(snapshot)

    result = run(["ilp", "ecore", Hurried], out=tmp_path)
    assert [row["proven"] for row in read_csv(tmp_path / "episodes.csv")][::3] == ["1.0", "", "0.75"]
    shares = {
        row["policy"]: row["mean"] for row in read_csv(tmp_path / "summary.csv") if row["metric"] == "proven"
    }
    assert shares == {"ilp": "1.0", "Hurried": "0.75"}
    assert "\nHurried * " in result.table() and "ilp *" not in result.table()
    for name in ("table.md", "table.tex", "report.html"):
        text = re.sub(r"(?m)^%.*|[\\{}]", "", (tmp_path / name).read_text("utf-8"))
        assert "Hurried *" in text and "proved only 75.0% of its steps" in text
