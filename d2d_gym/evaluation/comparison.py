"""`Comparison`: results that can present themselves."""

from d2d_gym.evaluation import formats
from d2d_gym.evaluation.results import Results


class Comparison(Results):
    """What `compare` returns."""

    def table(self) -> str:
        """The results as plain text for a terminal."""
        return formats.as_text(self)

    def markdown(self) -> str:
        return formats.as_markdown(self)

    def latex(self) -> str:
        return formats.as_latex(self)

    def __repr__(self) -> str:
        return self.table()
