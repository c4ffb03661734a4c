"""What `_report` gives for a classifier, for a regression. Several targets have a list each."""

import numpy as np

from sheafops.cli.train._presets import Data
from sheafops.cli.train._report import DIVERGED, RIVALS, Report, scope, verdicts
from sheafops.cli.train._runs import Fit, score_of
from sheafops.nn import GraphCollection


def split_scores(fit: Fit, part: str) -> str:
    return "MAE " + _figures(score_of(fit, part, "mae"))


def _figures(errors: object, digits: int = 4) -> str:
    return " / ".join(f"{error:.{digits}g}" for error in np.ravel(np.asarray(errors)))


def _on_splits(fits: list[Fit], part: str, name: str) -> list:
    return np.array([score_of(fit, part, name) for fit in fits]).tolist()


def scores(fits: list[Fit]) -> Report:
    report: Report = {
        f"{part}_{name}": _on_splits(fits, part, name)
        for part in ("test", "validation")
        for name in ("mae", "rmse")
    }
    return report | {
        "score": "mae",
        "test_mean": np.mean(report["test_mae"], axis=0).tolist(),
        "test_std": np.std(report["test_mae"], axis=0).tolist(),
    }


def baselines(data: Data, trained: dict[str, list[Fit] | None], score: str) -> Report:
    """The mean is that of each split's training graphs."""
    assert isinstance(data, GraphCollection) and data.targets is not None
    constant = [
        np.abs(data.targets[test] - data.targets[train].mean(axis=0)).mean(axis=0).tolist()
        for train, test in zip(data.train, data.test, strict=True)
    ]
    errors: Report = {"mean": constant} | {
        name: fits and _on_splits(fits, "test", score) for name, fits in trained.items()
    }
    means = {name: each and np.mean(each, axis=0).tolist() for name, each in errors.items()}
    return {"baselines": means, "baseline_splits": errors}


def result_line(report: Report) -> str:
    mean, spread = _figures(report["test_mean"]), _figures(report["test_std"], 2)
    return f"test MAE {mean} ± {spread} {scope(report)}"


def comparison(report: Report, same: list[str]) -> list[str]:
    parts = (
        f"{RIVALS[name]} {DIVERGED if errors is None else _figures(errors)}"
        for name, errors in report["baselines"].items()
    )
    lines, ours = [f"baselines: {', '.join(parts)}"], np.array(report["test_mae"])
    leads = {
        name: (each - ours).reshape(len(ours), -1)
        for name, each in report["baseline_splits"].items()
        if each is not None and name not in same
    }
    for target in range(count := ours[0].size):
        # Errors are in the user's units, which may be tiny, and a tie is judged in proportion.
        size = np.reshape(report["baselines"]["mean"], -1)[target] or 1
        sentences = verdicts({name: lead[:, target] / size for name, lead in leads.items()})
        lines += [f"on target {target + 1}, " * (count > 1) + sentence for sentence in sentences]
    return lines
