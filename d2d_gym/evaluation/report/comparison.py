"""`Comparison`: results with methods that lay them out as tables."""

from d2d_gym.evaluation.report import formats
from d2d_gym.evaluation.report.results import Results


class Comparison(Results):
    """What `compare` and `load_comparison` return.

    Attributes:
        scenario: The task.
        about: The `task` in words, the task that each run was `trained_on`, and the `warnings` of the episodes.
        labels: The table's rows: each policy or group, and "bound" last if the bound was computed.
        policies: The same without "bound".
        groups: For each group's label, the labels of its training runs.
        seeds: The episodes, rising.
        reference: The label that differences refer to.
        failures: Each failed episode's `policy`, `seed`, `message` and `traceback`.
        out: The folder, if there is one.
    """

    def table(self) -> str:
        """The results as plain text for a terminal. What standard output cannot encode is escaped."""
        return formats.as_text(self, formats.terminal_encoding())

    def markdown(self) -> str:
        """The tables and their notes as Markdown."""
        return formats.as_markdown(self)

    def latex(self) -> str:
        """The tables as LaTeX, in ASCII. They need the package booktabs."""
        return formats.as_latex(self)

    def _repr_markdown_(self) -> str:
        return self.markdown()

    def __repr__(self) -> str:
        return self.table()
