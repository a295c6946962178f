"""Results as sections of sentences and tables, and those as plain text or as HTML."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from marss.errors import one_at_a_time
from marss.machine import printable

_WIDTH = 100
_MOST_ROWS = 60
_TINY, _HUGE = 1e-5, 1e6  # beyond these, a number is written with an exponent


class Section(NamedTuple):
    """A title, sentences, and a table whose first row and column are headings."""

    title: str
    lines: tuple[str, ...] = ()
    table: tuple[tuple[str, ...], ...] = ()


class Printed:
    """A result that prints as its sections, in a terminal or a notebook."""

    @one_at_a_time
    def summary(self) -> str:
        """The result in words and tables, with any warnings first. Printing it gives the same."""
        return to_text(self._sections())

    def __repr__(self) -> str:
        return self.summary()

    @one_at_a_time
    def _repr_html_(self) -> str:
        return to_html(self._sections())

    def _sections(self) -> list[Section]:
        raise NotImplementedError


def numbers(values: Any) -> list[str]:
    """A column with one number of decimals: three, or enough for two figures of its smallest."""
    values = np.ravel(values).astype(float) + 0.0
    size = np.abs(values)
    plain = (size == 0) | (size >= _TINY) & (size < _HUGE)
    least = size[plain & (size > 0)].min(initial=1.0)
    decimals = 3 if least >= 1e-3 else 5 if least >= 1e-4 else 6
    return [
        f"{value:.{decimals}f}" if fits else "n/a" if np.isnan(value) else f"{value:.3g}"
        for value, fits in zip(values, plain, strict=True)
    ]


def number(value: float) -> str:
    """`numbers`, for one that stands alone."""
    return numbers(value)[0]


def tabled(title: str, frame: Any, *lines: str, matrix: bool = False) -> Section:
    """A DataFrame as a section. In a `matrix`, all the columns are written alike."""
    frame = pd.DataFrame(frame)
    if matrix:
        columns = np.reshape(numbers(frame.to_numpy()), frame.shape).T.tolist()
    else:
        columns = [numbers(v) if v.dtype.kind == "f" else map(str, v) for _, v in frame.items()]
    rows = zip(map(str, frame.index), *columns, strict=True)
    return Section(title, lines, (("", *map(str, frame.columns)), *rows))


def warned(messages: Iterable[str]) -> list[Section]:
    """The section of warnings, if there are any."""
    lines = tuple(f"! {message}" for message in messages)
    return [Section("Warnings", lines)] if lines else []


def shortened(section: Section, source: str, most: int = _MOST_ROWS) -> Section:
    """The section with a long table cut short, and a note on where the rest is."""
    if len(section.table) <= most + 1:
        return section
    note = f"The first {most} of {len(section.table) - 1} rows; {source} has them all."
    return Section(section.title, (*section.lines, note), section.table[: most + 1])


def _printable(text: str) -> str:
    """Users' names may hold control characters, which must not reach a terminal."""
    return printable("".join(c if c.isprintable() else " " for c in text))


def _text_table(table: tuple[tuple[str, ...], ...]) -> list[str]:
    """Numbers to the right and words to the left; a wide table continues below."""
    columns = []
    for j, texts in enumerate(zip(*table, strict=True)):
        cells = [_printable(cell) for cell in texts]
        width, words = max(map(len, cells)), j == 0 or cells[0] in ("meaning", "note")
        columns.append([cell.ljust(width) if words else cell.rjust(width) for cell in cells])
    parts = [list(columns[0])]
    for column in columns[1:]:
        used = len(parts[-1][0])
        if used > len(columns[0][0]) and used + len(column[0]) + 4 > _WIDTH + 30:
            parts.append(list(columns[0]))
        parts[-1] = [f"{left}  {cell}" for left, cell in zip(parts[-1], column, strict=True)]
    return [f"  {line}".rstrip() for part in parts for line in part]


def to_text(found: list[Section]) -> str:
    """The sections for a terminal."""
    blocks = []
    for title, lines, table in found:
        block = [_printable(title)]
        for line in map(_printable, lines):
            rest = "    " if line.startswith("! ") else "  "
            block += textwrap.wrap(line, _WIDTH, initial_indent="  ", subsequent_indent=rest)
        blocks.append("\n".join(block + (_text_table(table) if table else [])))
    return "\n\n".join(blocks)


def to_html(found: list[Section]) -> str:
    """The sections for a notebook. Every piece of text is escaped."""
    parts = []
    for title, lines, table in found:
        parts.append(f"<h4>{html.escape(title)}</h4>")
        parts += [f"<p>{html.escape(line)}</p>" for line in lines]
        rows = (
            "".join(
                f"<td>{html.escape(cell)}</td>" if i and j else f"<th>{html.escape(cell)}</th>"
                for j, cell in enumerate(row)
            )
            for i, row in enumerate(table)
        )
        if table:
            parts.append(f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>")
    return f'<div class="marss-summary tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
