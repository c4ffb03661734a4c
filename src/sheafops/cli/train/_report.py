"""The scores of a classifier and of its baselines, as JSON and as sentences."""

import math
from typing import Any, TypeGuard

import numpy as np

from sheafops.cli.train._presets import Data
from sheafops.cli.train._runs import Fit, score_of

Report = dict[str, Any]

RIVALS = {
    "majority": "the commonest class",
    "mean": "the mean",
    "mlp": "the MLP",
    "identity": "the identity sheaf",
}
DIVERGED = "has no score, as its loss stopped being finite"
_TIE = 1e-12


def split_scores(fit: Fit, part: str) -> str:
    accuracy, auc = (score_of(fit, part, name) for name in ("accuracy", "auc"))
    return f"{accuracy:.1%}" + (f" (AUC {100 * auc:.1f})" if _known(auc) else "")


def _known(auc: float | None) -> TypeGuard[float]:
    return auc is not None and not math.isnan(auc)


def scores(fits: list[Fit]) -> Report:
    """`score` names what models are compared by: the AUC where every split has one."""
    accuracies, aucs = (
        [score_of(fit, "test", name) for fit in fits] for name in ("accuracy", "auc")
    )
    report: Report = {
        "score": "auc" if all(map(_known, aucs)) else "accuracy",
        "test_accuracy": accuracies,
        "test_mean": float(np.mean(accuracies)),
        "test_std": float(np.std(accuracies)),
        "validation_accuracy": [score_of(fit, "validation", "accuracy") for fit in fits],
    }
    if aucs[0] is not None:
        for part in ("test", "validation"):
            aucs = [score_of(fit, part, "auc") for fit in fits]
            report[f"{part}_auc"] = [auc if _known(auc) else None for auc in aucs]
    return report


def baselines(data: Data, trained: dict[str, list[Fit] | None], score: str) -> Report:
    """The commonest class is that of each split's training part. Its AUC is one half.

    A baseline whose training diverged has None for its fits, and for its scores.
    """
    labels = np.asarray(data.labels)
    commonest = [
        float((labels[test] == np.bincount(labels[train]).argmax()).mean())
        for train, test in zip(data.train, data.test, strict=True)
    ]

    def on_splits(score: str) -> Report:
        return {"majority": [0.5] * len(commonest) if score == "auc" else commonest} | {
            name: fits and [score_of(fit, "test", score) for fit in fits]
            for name, fits in trained.items()
        }

    def means(score: str) -> Report:
        return {name: each and float(np.mean(each)) for name, each in on_splits(score).items()}

    return {
        "baselines": means(score),
        "baseline_accuracy": means("accuracy"),
        "baseline_splits": on_splits(score),
    }


def scope(report: Report) -> str:
    count = len(report["best_epoch"])
    return f"over {count} split{'s' * (count > 1)} ({report['model']})"


def result_line(report: Report) -> str:
    line = f"test accuracy {100 * report['test_mean']:.1f} ± {100 * report['test_std']:.1f}%"
    line += f" {scope(report)}"
    aucs = report.get("test_auc", [None])
    if None in aucs:
        return line
    return f"{line}, ROC AUC {100 * np.mean(aucs):.1f} ± {100 * np.std(aucs):.1f}"


def comparison(report: Report, same: list[str]) -> list[str]:
    """The baselines, and what follows from them. `same` names those that are the model itself."""

    def scores(name: str) -> str:
        if report["baselines"][name] is None:
            return f"{RIVALS[name]} {DIVERGED}"
        auc = f" (AUC {100 * report['baselines'][name]:.1f})" * (report["score"] == "auc")
        return f"{RIVALS[name]} {report['baseline_accuracy'][name]:.1%}{auc}"

    lines = [f"baselines: {', '.join(map(scores, report['baselines']))}"]
    ours = np.array(report[f"test_{report['score']}"])
    others = {name: each for name, each in report["baseline_splits"].items() if name not in same}
    leads = {name: ours - each for name, each in others.items() if each is not None}
    lines += verdicts(leads)
    is_no_better = report["test_mean"] <= report["baseline_accuracy"]["majority"]
    if is_no_better and leads["majority"].mean() > _TIE:
        lines.append("its accuracy does not beat that of always naming the commonest class")
    return lines


def verdicts(leads: dict[str, np.ndarray]) -> list[str]:
    """Sentences on the baselines that are not clearly beaten, from the lead on each split."""
    behind = [name for name, lead in leads.items() if lead.mean() <= _TIE]
    close = [name for name, lead in leads.items() if _TIE < lead.mean() < 2 * _error(lead)]
    lines = [f"the model does not beat {_listed(behind, 'or')}"] if behind else []
    if close:
        lines.append(f"its lead over {_listed(close, 'and')} is within the noise between splits")
    return lines


def _error(values: np.ndarray) -> float:
    """The standard error of the mean, if there are enough values to tell."""
    return float(values.std(ddof=1)) / math.sqrt(len(values)) if len(values) > 2 else 0.0


def _listed(names: list[str], word: str) -> str:
    *others, last = (RIVALS[name] for name in names)
    return f"{', '.join(others)} {word} {last}" if others else last
