"""The folder in which a backtest keeps the scores of each finished origin."""

import json
import os
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pymc as pm

from pymc_regimes.posterior.backtesting import legacy
from pymc_regimes.posterior.backtesting.model_key import key_of

Scores = dict[str, list[float]]
#: Kept with scores that come from the first release, which simulated most of them.
SIMULATED = "simulated"
_PREFIX = "result"


@dataclass(frozen=True)
class Saved:
    """The scores that a folder holds for one origin.

    Attributes
    ----------
    current, second : those of this release and of the second, by their keys of the model
    first : those of the first release, if their name decides the model
    """

    current: dict[str, Scores]
    second: dict[str, Scores]
    first: Scores | None

    def earlier(self, model: pm.Model) -> Scores | None:
        """Find what an earlier release saved for a model."""
        if self.first is not None:
            return self.first | {SIMULATED: []}
        return self.second.get(legacy.second_key(model) or "") if self.second else None


class ResultFolder:
    """Holds ``result-{task}-{model}.json``, by the keys of an origin and of the model fitted there.

    Attributes
    ----------
    n_first : how many files come from the first release
    """

    def __init__(self, path: str | Path) -> None:
        self._path = Path(path)
        self._path.mkdir(parents=True, exist_ok=True)
        self.n_first = len(list(self._path.glob(legacy.FIRST_PATTERN)))
        self._files: dict[str, dict[Any, dict[str, str]]] = defaultdict(lambda: defaultdict(dict))
        for file in self._path.glob("*-*-*.json"):
            prefix, task, model = file.stem.split("-", 2)
            self._files[prefix][task][model] = file.name

    def _read(self, name: str) -> Scores | None:
        """Read one file, unless it is missing or damaged."""
        try:
            scores = json.loads((self._path / name).read_text())
        except (FileNotFoundError, ValueError):
            return None
        return scores if isinstance(scores, dict) and "log_score" in scores else None

    def _by_model(self, prefix: str, task_key: str | None) -> dict[str, Scores]:
        found = {model: self._read(name) for model, name in self._files[prefix][task_key].items()}
        return {model: scores for model, scores in found.items() if scores is not None}

    def saved(self, build: Any, task: Any) -> Saved:
        """Give the scores of every model that was fitted at an origin."""
        name = legacy.first_name(build, task) if self.n_first else None
        second_key = legacy.second_key(vars(task)) if self._files[legacy.SECOND_PREFIX] else None
        return Saved(
            self._by_model(_PREFIX, key_of(vars(task))),
            self._by_model(legacy.SECOND_PREFIX, second_key) if second_key else {},
            self._read(name) if name else None,
        )

    def write(self, task: Any, model: str, scores: Scores) -> None:
        """Save scores in one move, so that a killed run leaves no half file."""
        path = self._path / f"{_PREFIX}-{key_of(vars(task))}-{model}.json"
        unfinished = path.with_suffix(f".{os.getpid()}.part")
        unfinished.write_text(json.dumps(scores))
        unfinished.replace(path)
