"""The code in the README and the manual runs, page by page."""

import json
import re
from pathlib import Path

import pytest

import pymc_regimes as pr

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [pytest.param(ROOT / "README.md", marks=pytest.mark.quick)] + [
    pytest.param(x, marks=pytest.mark.slow_on_pymc5)
    for x in sorted(ROOT.glob("docs/**/*.md"))
    if "```python" in x.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_examples_run(page):
    blocks = BLOCK.findall(page.read_text(encoding="utf-8"))
    assert blocks
    exec(compile("\n".join(blocks), str(page), "exec"), {"__name__": page.stem})


def test_the_gallery_has_every_plot():
    gallery = (ROOT / "notebooks/gallery.ipynb").read_text(encoding="utf-8")
    assert set(re.findall(r"pr\.(plot_\w+)", gallery)) == {
        name for name in pr.__all__ if name.startswith("plot_")
    }


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda x: x.stem)
def test_the_notebooks_were_run_whole_and_show_no_warning(path):
    cells = [x for x in json.loads(path.read_bytes())["cells"] if x["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [x for cell in cells for x in cell["outputs"]]
    text = "".join("".join(x.get("text", x.get("data", {}).get("text/plain", ""))) for x in outputs)
    assert not re.findall("Warning|rhat statistic|effective sample size|diverge|NOT conv", text)


@pytest.mark.quick
def test_the_guide_to_adding_a_law_quotes_the_tested_example():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    example = (ROOT / "tests/battery/test_new_law.py").read_text(encoding="utf-8")
    quoted = "".join(re.findall(r"^```py\n(.*?)^```", page, re.MULTILINE | re.DOTALL))
    assert quoted
    assert set(quoted.splitlines()) <= set(example.splitlines())
