"""Run a vignette, and hold the sentences of its text against its variables."""

import importlib.util
import re
from pathlib import Path

import numpy as np
import pytest

FOLDER = Path(__file__).resolve().parents[1] / "vignettes"
_spec = importlib.util.spec_from_file_location("run_vignettes", FOLDER / "run.py")
runner = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(runner)


def one_line(text):
    return " ".join(text.split())


def warnings_by_cell(text):
    return [re.findall(r"^\w+Warning", m["text"] or "", re.M) for m in runner.CELL.finditer(text)]


class Page:
    """A vignette that has just been run. Its variables are attributes."""

    def __init__(self, number):
        path = runner.vignettes()[str(number)]
        stored, fresh = path.read_text(encoding="utf-8"), runner.run(path)
        links = re.findall(r"\]\((figures/.*)\)", stored)
        assert list(fresh.figures) == links, f"refresh with: python vignettes/run.py {number}"
        # Anything else, such as NumPy's RuntimeWarning, would puzzle a reader.
        kinds = {kind for cell in warnings_by_cell(fresh.text) for kind in cell}
        assert kinds <= {"DataWarning", "FitWarning"}
        self.__dict__.update(fresh.variables)
        self._prose = one_line(runner.CELL.sub("", stored))
        self._printed = one_line(
            " ".join(m["text"] or "" for m in runner.CELL.finditer(fresh.text))
        )

    def claims(self, words, *conditions):
        """The text has these words, and they are true."""
        __tracebackhide__ = True
        assert words in self._prose, f"the text no longer says: {words}"
        failed = [i for i, condition in enumerate(conditions) if not np.all(condition)]
        assert not failed, f"conditions {failed} do not hold: {words}"

    def says(self, words, *values, within=None):
        """The text has these words, and each {number} is its value, to the digits shown.

        `within` is a wider tolerance, for a number that is rough or comes from simulation.
        """
        __tracebackhide__ = True
        self.claims(re.sub("[{}]", "", words))
        for shown, value in zip(re.findall(r"{(.*?)}", words), values, strict=True):
            tolerance = within or 0.6 * 10.0 ** -len(shown.partition(".")[2])
            assert float(value) == pytest.approx(float(shown.replace("−", "-")), abs=tolerance), (
                words
            )

    def warns(self, words, pattern):
        """The text explains a warning, and a reader would see it."""
        __tracebackhide__ = True
        self.claims(words, re.search(pattern, self._printed) is not None)


def holds(result, value):
    """Whether a value lies within the `lower` and `upper` of a table or Dataset."""
    return (result["lower"] <= value) & (value <= result["upper"])
