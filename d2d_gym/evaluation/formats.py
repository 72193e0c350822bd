"""A comparison's tables as plain text, Markdown and LaTeX. Labels stay text in each."""

import re
import textwrap
import unicodedata

from d2d_gym.evaluation.results import Results
from d2d_gym.evaluation.tables import Cell, Table, caption, failure_notes, notes, tables

WIDTH = 120
_LATEX = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


def _width(text: str) -> int:
    return sum(1 + (unicodedata.east_asian_width(char) in "WF") for char in text)


def _text_table(table: Table) -> str:
    columns = []
    for heading, cells in zip(table.headings, zip(*table.rows.values(), strict=True), strict=True):
        left, right = (max(len(part) for part in parts) for parts in zip(*cells, strict=True))
        texts = [f"{cell.value:>{left}}" + f" {cell.interval:<{right}}" * (right > 0) for cell in cells]
        width = max(len(heading), len(texts[0]))
        columns.append([heading.center(width), "-" * width, *(text.rjust(width) for text in texts)])
    lines = ["  ".join(row) for row in zip(*columns, strict=True)]
    room = max(len("policy"), min(WIDTH - 2 - len(lines[0]), max(map(_width, table.rows))))
    labels = ["policy", "-" * room, *table.rows]
    starts = [
        label + (" " * gap if (gap := room - _width(label)) >= 0 else "\n" + " " * room) for label in labels
    ]
    return "\n".join(f"{start}  {line}".rstrip() for start, line in zip(starts, lines, strict=True))


def as_text(c: Results) -> str:
    below = [textwrap.fill(line, WIDTH, subsequent_indent="  ") for line in notes(c) + failure_notes(c)]
    return "\n\n".join([textwrap.fill(caption(c), WIDTH), *map(_text_table, tables(c)), "\n".join(below)])


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&~$#!]|^[-+]|(?<=^\d)[.)](?= ))", r"\\\1", text)


def as_markdown(c: Results) -> str:
    blocks = [caption(c)]
    for table in tables(c):
        rows = [["policy", *map(_markdown, table.headings)], [":--", *["--:"] * len(table.headings)]]
        rows += [[_markdown(label), *map(str, cells)] for label, cells in table.rows.items()]
        blocks.append("\n".join(f"| {' | '.join(row)} |" for row in rows))
    blocks.append("\n".join(f"- {_markdown(line)}" for line in notes(c) + failure_notes(c)))
    return "\n\n".join(blocks) + "\n"


def _latex(text: str) -> str:
    return re.sub("-(?=-)", "-{}", "".join(_LATEX.get(char, char) for char in text))


def _latex_cell(cell: Cell) -> str:
    if cell.value == "-":
        return "--"
    value = cell.value.replace("%", r"\%")
    return f"${value}$" + (rf" {{\scriptsize ${cell.interval}$}}" if cell.interval else "")


def as_latex(c: Results) -> str:
    lines = [r"% Needs \usepackage{booktabs}.", *(f"% {line}" for line in [caption(c), *notes(c)])]
    for table in tables(c):
        lines += ["", rf"\begin{{tabular}}{{l{'r' * len(table.headings)}}}", r"\toprule"]
        lines += [" & ".join(map(_latex, ["policy", *table.headings])) + r" \\", r"\midrule"]
        for label, cells in table.rows.items():
            lines.append(
                " & ".join(["{}" * label.startswith("(") + _latex(label), *map(_latex_cell, cells)]) + r" \\"
            )
        lines += [r"\bottomrule", r"\end{tabular}"]
    return "\n".join(lines + [f"\n{_latex(line)}" for line in failure_notes(c)]) + "\n"
