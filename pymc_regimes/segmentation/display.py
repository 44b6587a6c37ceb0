"""How the result of `find_breaks` is shown, in a terminal and in a notebook."""

import textwrap
from collections import Counter
from collections.abc import Iterator, Sequence
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from pymc_regimes.segmentation.table import DATE_COLUMNS

_WIDTH, _MOST_ROWS, _MOST_NAMED = 80, 20, 5
_UNSEEN = 1e-5  # less is not worth a line


def listed(names: Sequence[Any], most: int = _MOST_NAMED) -> str:
    most += len(names) == most + 1
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(str, names[:most])) + more


def notes(found: Any, n_breaks: int, has_forms: bool, outliers: list[str], step: str) -> list[str]:
    """Give the sentences above the table. A model that does not fit states no probabilities."""
    problems, n_series = found.problems, found.observed.sizes.get("series")
    breaks = {0: "No break", 1: "1 break"}.get(n_breaks, f"{n_breaks:,} breaks")
    where = f"{n_series:,} series" if n_series else found.observed.name
    is_shared = n_series and found.count.ndim == 1
    headline = f"{breaks} {'shared by' if is_shared else 'in'} {where}"
    if problems:
        sentences = [f"{headline}, but the model does not fit, so doubt this."]
    elif found.count.ndim > 1:
        sentences = [f"{headline}."]
    else:
        counts = found.count.to_series().nlargest(3).sort_index()
        likeliest = ", ".join(f"{k} ({p:.2f})" for k, p in counts.items() if p >= 0.005)
        sentences = [f"{headline}. Likeliest numbers: {likeliest or 'unclear'}."]
        if not n_breaks and found.count[0] < 0.5:
            sentences.append("A break is likelier than not, but no date stands out.")
    sentences += problems[:_MOST_NAMED]
    if len(problems) > _MOST_NAMED:
        sentences.append(f"There are {len(problems) - _MOST_NAMED:,} more in .problems.")
    if has_forms and not n_series:
        sentences += _forms(found.models, is_trusted=not problems)
    sentences += _seasons(found.periods, "rows" if step == "rows" else f"steps of {step}")
    if outliers:
        sentences.append(f"Left out as outliers: {listed(outliers)}.")
    if found.dropped > _UNSEEN:
        sentences.append(f"Bounding the work may misplace {found.dropped:.1g} of a probability.")
    return sentences


def _forms(models: pd.DataFrame, is_trusted: bool) -> Iterator[str]:
    def likeliest(*columns: str) -> tuple[Any, str]:
        shares = models.groupby(list(columns))["probability"].sum()
        return shares.idxmax(), f" ({shares.max():.2f})" * is_trusted

    (trend, lags, is_walk), share = likeliest("trend", "lags", "walk")
    memory = f"{lags or 'no'} lag{'s' * int(lags != 1)}"
    memory = f"the lags {list(lags)}" if isinstance(lags, tuple) else memory
    form = f"have {'a' if trend else 'no'} trend and {memory}"
    yield f"Segments most probably {'are random walks with drift' if is_walk else form}{share}."
    if models["changing"].nunique() > 1:
        changing, share = likeliest("changing")
        if changing:
            yield f"The effects of {listed(changing)} most probably change at a break{share}."
        else:
            yield f"The effects of X most probably do not change{share}."


def _seasons(periods: Any, unit: str) -> Iterator[str]:
    is_panel = isinstance(periods, dict)
    for own, count in Counter(
        filter(None, periods.values() if is_panel else [periods])
    ).most_common(3):
        lengths = " and ".join(f"{period:.5g}" for period in own)
        where = f", in {count:,} series" * is_panel
        yield f"A season of {lengths} {unit} lasts throughout{where}."


def cells(table: pd.DataFrame, is_trusted: bool) -> pd.DataFrame:
    """Write the summary's table as text."""
    date, lower, upper = (table[name].astype(str) for name in DATE_COLUMNS)
    shown = {"date": date}
    if is_trusted:
        shown["90% interval"] = (lower + " to " + upper).where(lower != upper, date)
        shown["prob"] = table["probability"].map("{:.2f}".format)
    if "affected" in table:
        shown["columns"] = [listed(names, 3) or "none clearly" for names in table["affected"]]
    for name in (x.removesuffix("_before") for x in table if x.endswith("_before")):
        pairs = zip(table[f"{name}_before"], table[f"{name}_after"], strict=True)
        shown[name] = [_change(*pair) for pair in pairs]
    return pd.DataFrame(shown)


def _change(before: float, after: float) -> str:
    """Write two numbers with the digits that tell them apart."""
    for digits in range(4, 16):
        texts = [f"{x:.{digits}g}" if np.isfinite(x) else "-" for x in (before, after)]
        if texts[0] != texts[1] or before == after:
            break
    return " to ".join(texts)


def as_text(sentences: list[str], table: pd.DataFrame) -> str:
    text = "\n".join(textwrap.fill(x, _WIDTH, subsequent_indent="  ") for x in sentences)
    rows = table.to_string(max_rows=_MOST_ROWS, index_names=False)
    return text if table.empty else f"{text}\n\n{rows}"


def as_html(sentences: list[str], table: pd.DataFrame) -> str:
    rows = "" if table.empty else table.to_html(border=0, max_rows=_MOST_ROWS)
    # The classes keep MathJax from reading names with dollar signs as formulas.
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'
        f"<p>{'<br>'.join(map(escape, sentences))}</p>{rows}</div>"
    )
