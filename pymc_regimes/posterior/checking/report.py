"""A fit's summary, and how it is shown in a terminal and in a notebook."""

import textwrap
from dataclasses import dataclass, field
from html import escape

import numpy as np
import pandas as pd

from pymc_regimes.posterior.output.markup import latex_table, markdown_table

_WIDTH = 80
_MOST_ROWS, _MOST_COLUMNS, _MOST_INTERVALS = 14, 8, 3  # of a chain's parameters on the screen


def _write(x: float, scale: float) -> str:
    """Write a number to the second digit of ``scale``."""
    decimals = 1 - int(np.floor(np.log10(scale)))
    if np.isfinite(x) and (decimals > 6 or abs(x) >= 1e7):
        return f"{x:.{int(np.clip(decimals + np.log10(abs(x) or scale), 1, 9))}e}"
    return f"{x:z.{max(decimals, 0)}f}"


def _cell(estimate: float, lower: float, upper: float) -> str:
    if not upper - lower > 1e-9 * abs(estimate):
        return "-" if np.isnan(estimate) else f"{estimate:.5g}"
    # A long tail must not round the estimate away.
    scale = min(upper - lower, max(abs(estimate), abs(lower), abs(upper) / 1000), 1e100)
    return "{} [{}, {}]".format(*(_write(x, scale) for x in (estimate, lower, upper)))


def _cells(table: pd.DataFrame) -> pd.DataFrame:
    """Fold each quantity's three columns into one of text."""
    triples = table.to_numpy(float).reshape(len(table), -1, 3).tolist()
    return pd.DataFrame(
        [[_cell(*x) for x in row] for row in triples], table.index, table.columns[::3]
    )


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """A fit on one screen, as `summary` returns it.

    Attributes
    ----------
    regimes : pandas.DataFrame
        By regime, ``mean``, ``sigma``, ``share``, ``duration`` and any coefficients, each with
        ``_lower`` and ``_upper``. With several likelihoods, their name is an outer index.
    parameters : pandas.DataFrame
        The same for the parameters of a continuous state, which has no regimes.
    counts : pandas.Series or None
        The probability of each number of regimes, if that is unknown.
    converged : bool
        Whether there were chains to compare, and they agree; true at fixed parameters.
    problems : list of str
    notes : list of str
        What was fitted, and how well it was sampled.
    spreads : pandas.DataFrame
        With ``by_series``, each term's ``spread`` and ``regime_spread``; otherwise empty. The
        ``regimes`` are then the population's, but for ``share``, which is of the whole sample.
    series : pandas.DataFrame
        With ``by_series``, the columns of ``regimes`` by series and regime; otherwise empty.
    table : pandas.DataFrame
        Every parameter of the chain and the likelihood, one to a row: its ``block``, ``parameter``
        and ``regime``, and its ``mean``, ``sd``, ``lower``, ``upper``, ``r_hat`` and ``ess``. One
        that the regimes share has a single row, whose ``regime`` is None. That of a move is the
        regime left. `to_latex` and `to_markdown` write it.
    chains : tuple of str
        The names of the chains among its blocks.

    Examples
    --------
    >>> with pm.Model():
    ...     emission = pm.Normal.dist([0, 5], 1)
    ...     y = pr.HiddenMarkov("y", [[0.8, 0.2], [0.1, 0.9]], emission, observed=[0, 5, 5, 5])
    ...     report = pr.summary()
    >>> report.regimes["duration"].round(6).tolist(), report.problems
    ([5.0, 10.0], [])
    """

    regimes: pd.DataFrame
    parameters: pd.DataFrame
    counts: pd.Series | None
    converged: bool
    problems: list[str]
    notes: list[str]
    spreads: pd.DataFrame = field(default_factory=pd.DataFrame)
    series: pd.DataFrame = field(default_factory=pd.DataFrame)
    table: pd.DataFrame = field(default_factory=pd.DataFrame)
    chains: tuple[str, ...] = ()

    def _text(self) -> list[list[str]]:
        """Write the `table` under its header, to the second digit of each sd."""
        rows = [list(self.table.columns)]
        for row in self.table.itertuples(index=False):
            names = [row.block, row.parameter, "" if row.regime is None else str(row.regime)]
            numbers = [_write(x, row.sd if row.sd > 0 else 0.1) for x in row[3:7]]
            checks = [f"{x:.{n}f}" if x == x else "" for x, n in ((row.r_hat, 2), (row.ess, 0))]
            rows.append(names + numbers + checks)
        return rows

    def to_latex(self) -> str:
        """Write `table` as a LaTeX ``tabular``, which needs the package ``booktabs``."""
        return latex_table(self._text(), 3)

    def to_markdown(self) -> str:
        """Write `table` in Markdown."""
        return markdown_table(self._text(), 3)

    def _moves(self, chain: str) -> list[pd.DataFrame]:
        """Give a chain's matrix and its coefficients, as far as they fit on the screen."""
        rows = self.table[(self.table["block"] == chain) & self.table["regime"].notna()]
        cells = {
            (x.regime, x.parameter): _cell(x.mean, x.lower, x.upper) for x in rows.itertuples()
        }
        names, found = list(self.regimes.index.unique(-1)), []
        means = {(x.regime, x.parameter): f"{x.mean:.3g}" for x in rows.itertuples()}
        entries = cells if len(names) <= _MOST_INTERVALS else means
        for role in ("P", "rates") if len(names) <= _MOST_COLUMNS else ():
            matrix = [[entries.get((i, f"{role}[to {j}]"), "0") for j in names] for i in names]
            table = pd.DataFrame(matrix, names, names).rename_axis(
                index="from", columns=f"{role} to"
            )
            found.append(table[(table != "0").any(axis=1)])
        slopes = {key: x for key, x in cells.items() if key[1].startswith("coef")}
        if 0 < len(slopes) <= _MOST_ROWS:
            found.append(pd.Series(slopes).to_frame(chain).rename_axis(["from", None]))
        return found

    def _tables(self) -> list[pd.DataFrame]:
        """Give the regimes' own quantities, their coefficients, the moves, and any spreads."""
        tables = [_cells(self.parameters)] if len(self.parameters) else []
        if len(self.regimes):
            cells = _cells(self.regimes.round({f"share{x}": 4 for x in ("", "_lower", "_upper")}))
            n_own = list(cells.columns).index("duration") + 1
            own = cells.iloc[:, :n_own] if n_own <= 4 else cells[["share", "duration"]]
            rest = cells.drop(columns=own.columns)  # several variables would make long rows
            tables += [own.loc[:, (own != "-").any()], rest[(rest != "-").any(axis=1)].T]
        tables += [x for chain in self.chains for x in self._moves(chain)]
        tables += [_cells(self.spreads)] if len(self.spreads) else []
        return [table for table in tables if not table.empty]

    def __repr__(self) -> str:
        parts = ["\n".join(textwrap.fill(x, _WIDTH, subsequent_indent="  ") for x in self.notes)]
        for table in self._tables():
            text = table.to_string(line_width=_WIDTH + 20)
            parts.append("\n".join(line.rstrip(" \\") for line in text.splitlines()))
        items = [textwrap.fill(f"- {x}", _WIDTH, subsequent_indent="  ") for x in self.problems]
        return "\n\n".join(
            [*parts, "\n".join(["Problems:", *items] if items else ["No problems found."])]
        )

    def _repr_html_(self) -> str:
        items = "".join(f"<li>{escape(x)}</li>" for x in self.problems)
        with pd.option_context("display.max_colwidth", None):
            tables = "".join(table.to_html(border=0) for table in self._tables())
        verdict = (
            f"<p><b>Problems</b></p><ul>{items}</ul>" if items else "<p>No problems found.</p>"
        )
        # The classes keep MathJax from reading names with dollar signs as formulas.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p>{'<br>'.join(map(escape, self.notes))}</p>"
            f'<div style="white-space: nowrap">{tables}</div>{verdict}</div>'
        )
