"""The folder in which a backtest keeps the scores of each finished origin."""

import json
import os
from collections import defaultdict
from pathlib import Path

from pymc_regimes.posterior.backtesting import legacy_results

Scores = dict[str, list[float]]


class ResultFolder:
    """Holds ``scores-{task}-{model}.json``, by the keys of an origin and of the model fitted there.

    Attributes
    ----------
    legacy : the names of the files in the first format
    """

    def __init__(self, path: str | Path) -> None:
        self._path = Path(path)
        self._path.mkdir(parents=True, exist_ok=True)
        self.legacy = {file.name for file in self._path.glob(legacy_results.PATTERN)}
        self._files: dict[str, dict[str, str]] = defaultdict(dict)
        for file in self._path.glob("scores-*-*.json"):
            _, task, model = file.stem.split("-", 2)
            self._files[task][model] = file.name

    def read(self, name: str) -> Scores | None:
        """Read one file, unless it is missing or damaged."""
        try:
            scores = json.loads((self._path / name).read_text())
        except (FileNotFoundError, ValueError):
            return None
        return scores if isinstance(scores, dict) and "log_score" in scores else None

    def saved(self, task: str) -> dict[str, Scores]:
        """Give the scores of every model that was fitted at an origin, by its key."""
        found = {model: self.read(name) for model, name in self._files[task].items()}
        return {model: scores for model, scores in found.items() if scores is not None}

    def write(self, task: str, model: str, scores: Scores) -> None:
        """Save scores in one move, so that a killed run leaves no half file."""
        path = self._path / f"scores-{task}-{model}.json"
        unfinished = path.with_suffix(f".{os.getpid()}.part")
        unfinished.write_text(json.dumps(scores))
        unfinished.replace(path)
