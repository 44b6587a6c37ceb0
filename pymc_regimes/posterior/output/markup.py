"""Tables of text as LaTeX and Markdown, in which users' names stay text."""

import re
from collections.abc import Sequence

_LATEX = {
    **{x: f"\\{x}" for x in "&%$#_{}"},
    **{x: f"{{{x}}}" for x in "[]*"},  # or the end of the row before would take them as its own
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


def _on_one_line(text: str) -> str:
    return " ".join(text.split())


def latex_table(rows: Sequence[Sequence[str]], n_text: int) -> str:
    """Write a header and rows for ``booktabs``; the columns after ``n_text`` hold numbers."""

    def line(row: Sequence[str], is_header: bool = False) -> str:
        words = (_on_one_line(x).translate(str.maketrans(_LATEX)) for x in row)  # type: ignore[arg-type]
        cells = (
            x if i < n_text or is_header or not x else re.sub("^-", "$-$", x)
            for i, x in enumerate(words)
        )
        return " & ".join(cells) + r" \\"

    sides = "l" * n_text + "r" * (len(rows[0]) - n_text)
    head = [rf"\begin{{tabular}}{{{sides}}}", r"\toprule", line(rows[0], True), r"\midrule"]
    return "\n".join([*head, *map(line, rows[1:]), r"\bottomrule", r"\end{tabular}", ""])


def markdown_table(rows: Sequence[Sequence[str]], n_text: int) -> str:
    """Do as `latex_table` for a table of pipes."""
    cells = [
        [re.sub(r"([\\`*_\[\]<>|$&~])", r"\\\1", _on_one_line(x)) for x in row] for row in rows
    ]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    rule = [
        ":" + "-" * (n - 1) if i < n_text else "-" * (n - 1) + ":" for i, n in enumerate(widths)
    ]
    padded = (
        [
            x.ljust(n) if i < n_text else x.rjust(n)
            for i, (x, n) in enumerate(zip(row, widths, strict=True))
        ]
        for row in (cells[0], rule, *cells[1:])
    )
    return "".join(f"| {' | '.join(row)} |\n" for row in padded)
