"""A comparison's tables as plain text, Markdown and LaTeX, with labels escaped so that they show as typed."""

import csv
import io
import math
import re
import sys
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

from d2d_gym.evaluation.report.results import Results
from d2d_gym.evaluation.report.tables import Cell, Table, caption, cautions, notes, tables, task_line

WIDTH = 120

# How LaTeX writes characters.
_ESCAPES = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "–": r"\textendash{}",
    "—": r"\textemdash{}",
    "−": "$-$",
    "°": r"$^\circ$",
    "²": "$^2$",
    "³": "$^3$",
}
_LETTERS = dict(zip("ßæÆøØłŁœŒı", ("ss", "ae", "AE", "o", "O", "l", "L", "oe", "OE", "i"), strict=True))
_SYMBOLS = dict(zip("×±·≤≥≈→∞", ("times", "pm", "cdot", "le", "ge", "approx", "to", "infty"), strict=True))
_COMBINING_MARKS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
_ACCENTS = dict(zip(_COMBINING_MARKS, "`'^~=u.\"rHvc", strict=True))
_LIKE_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))  # Greek letters that have no command


def _width(text: str) -> int:
    return sum(1 + (unicodedata.east_asian_width(char) in "WF") for char in text)


def _two_lines(heading: str, width: int) -> list[str]:
    """The heading on two lines, which are wider than `width` only if they must be."""
    while len(lines := textwrap.wrap(heading, max(width, 1), break_long_words=False)) > 2:
        width += 1
    return ["", *lines][-2:]


def _text_columns(table: Table, wrapped: bool) -> list[str]:
    """The lines of a table without its labels: one of headings or, if `wrapped`, two; the rule; and the rows."""
    columns = []
    for heading, cells in zip(table.headings, zip(*table.rows.values(), strict=True), strict=True):
        left, right = (max(len(part) for part in parts) for parts in zip(*cells, strict=True))
        texts = [f"{cell.value:>{left}}" + f" {cell.interval:<{right}}" * (right > 0) for cell in cells]
        above = _two_lines(heading, len(texts[0])) if wrapped else [heading]
        width = max(map(len, [*above, texts[0]]))
        rows = [text.rjust(width) for text in texts]
        columns.append([*(line.center(width) for line in above), "-" * width, *rows])
    return ["  ".join(row) for row in zip(*columns, strict=True)]


def _text_table(table: Table) -> str:
    longest = max(len("policy"), *map(_width, table.rows))
    lines = _text_columns(table, wrapped=False)
    if wrapped := longest + 2 + len(lines[0]) > WIDTH:
        lines = _text_columns(table, wrapped=True)
    room = max(len("policy"), min(WIDTH - 2 - len(lines[0]), longest))
    labels = [*[""] * wrapped, "policy", "-" * room, *table.rows]
    starts = [
        label + (" " * gap if (gap := room - _width(label)) >= 0 else "\n" + " " * room) for label in labels
    ]
    return "\n".join(f"{start}  {line}".rstrip() for start, line in zip(starts, lines, strict=True))


def _encodable(text: str, encoding: str) -> str:
    return text.encode(encoding, "backslashreplace").decode(encoding)


def terminal_encoding() -> str:
    """That of standard output."""
    return getattr(sys.stdout, "encoding", None) or "utf-8"


def text_page(above: list[str], shown: list[Table], below: list[str], encoding: str) -> str:
    """Tables between lines of text. A character that `encoding` lacks is written as its escape, such as \\u03b2."""
    escaped = [
        Table(
            table.title,
            [_encodable(heading, encoding) for heading in table.headings],
            {_encodable(name, encoding): cells for name, cells in table.rows.items()},
        )
        for table in shown
    ]
    top = [textwrap.fill(_encodable(line, encoding), WIDTH) for line in above]
    bottom = [textwrap.fill(_encodable(line, encoding), WIDTH, subsequent_indent="  ") for line in below]
    return "\n\n".join(filter(None, ["\n".join(top), *map(_text_table, escaped), "\n".join(bottom)]))


def as_text(c: Results, encoding: str = "utf-8") -> str:
    """For a terminal."""
    return text_page([task_line(c.about), caption(c)], tables(c), notes(c) + cautions(c), encoding)


def markdown_text(text: str) -> str:
    """Escape a text so that Markdown shows it as it is."""
    return re.sub(r"([\\`*_\[\]<>|&~$#!]|^[-+]|(?<=^\d)[.)](?= ))", r"\\\1", text)


def markdown_sentence(text: str) -> str:
    """Like `markdown_text`, but the underscore inside a name such as n_users, which Markdown leaves alone, stays."""
    return re.sub(r"(?<=[^\W_])\\_(?=[^\W_])", "_", markdown_text(text))


def markdown_table(rows: Sequence[Sequence[str]], rule: str = "-") -> str:
    """The headings and rows in columns of even width. The line under each heading begins with `rule`."""
    widths = [max(len(rule), *map(len, column)) for column in zip(*rows, strict=True)]
    lines = [rows[0], [rule.ljust(width, "-") for width in widths], *rows[1:]]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def markdown_page(above: list[str], shown: list[Table], below: list[str]) -> str:
    """Paragraphs that are Markdown already, then the tables, then a list of notes."""
    blocks = list(above)
    for table in shown:
        rows = [["policy", *map(markdown_text, table.headings)], [":--", *["--:"] * len(table.headings)]]
        rows += [[markdown_text(label), *map(str, cells)] for label, cells in table.rows.items()]
        blocks.append("\n".join(f"| {' | '.join(row)} |" for row in rows))
    blocks.append("\n".join(f"- {markdown_text(line)}" for line in below))
    return "\n\n".join(filter(None, blocks)) + "\n"


def as_markdown(c: Results) -> str:
    """The content of table.md."""
    above = [markdown_sentence(task_line(c.about)), caption(c)]
    return markdown_page(above, tables(c), notes(c) + cautions(c))


def without_nan(row: Iterable[Any]) -> list[Any]:
    """The row with None for NaN, which `csv_text` leaves empty."""
    return [None if isinstance(cell, float) and math.isnan(cell) else cell for cell in row]


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    """The rows as CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    text = io.StringIO()
    for row in rows:
        cells = [f"'{c}" if isinstance(c, str) and c.lstrip().startswith(tuple("=+-@")) else c for c in row]
        # Spreadsheets that split at semicolons must not find a formula inside a label either.
        splits = any(isinstance(cell, str) and ";" in cell for cell in cells)
        quoting: Any = csv.QUOTE_NONNUMERIC if splits else csv.QUOTE_MINIMAL
        csv.writer(text, lineterminator="\n", quoting=quoting).writerow(cells)
    return text.getvalue()


def _latex_cell(cell: Cell) -> str:
    if cell.value == "-":
        return "--"
    value = cell.value.replace("%", r"\%")
    return f"${value}$" + (rf" {{\scriptsize ${cell.interval}$}}" if cell.interval else "")


def as_latex(c: Results) -> str:
    """The content of table.tex. Notes are comments; the task and the cautions are printed below the tables."""
    lines = [r"% Needs \usepackage{booktabs}."]
    lines += [f"% {_encodable(line, 'ascii')}" for line in [caption(c), *notes(c)]]
    for table in tables(c):
        lines += ["", rf"\begin{{tabular}}{{l{'r' * len(table.headings)}}}", r"\toprule"]
        lines += [" & ".join(map(latex_text, ["policy", *table.headings])) + r" \\", r"\midrule"]
        for label, cells in table.rows.items():
            name = "{}" * label.startswith("(") + latex_text(label)  # or the rule above would read the "("
            lines.append(" & ".join([name, *map(_latex_cell, cells)]) + r" \\")
        lines += [r"\bottomrule", r"\end{tabular}", r"\medskip"]
    return "\n".join(lines + [f"\n{latex_text(line)}" for line in [task_line(c.about), *cautions(c)]]) + "\n"


def latex_text(text: str) -> str:
    """Text as ASCII LaTeX. Greek letters, accents and common symbols become commands, others a code like U+65E5."""
    return re.sub("-(?=-)", "-{}", "".join(map(_character, unicodedata.normalize("NFC", text))))


def _character(char: str) -> str:
    if char in _ESCAPES or " " <= char <= "~":
        return _ESCAPES.get(char, char)
    if char in _LETTERS:
        return f"\\{_LETTERS[char]}{{}}"
    if char in _SYMBOLS:
        return f"$\\{_SYMBOLS[char]}$"
    base, *marks = list(unicodedata.normalize("NFKD", char))
    if not marks and (" " <= base <= "~" or base in _LIKE_LATIN):
        return _character(_LIKE_LATIN.get(base, base))
    if not marks and ("α" <= base <= "ω" or "Α" <= base <= "Ω") and base.isalpha():
        name = unicodedata.name(base).split()[-1].lower().replace("lamda", "lambda")
        return f"$\\{name.capitalize() if base.isupper() else name}$"
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    return f"{{\\footnotesize U+{ord(char):04X}}}"
