"""The area under the ROC curve, by which both trainers can judge two classes."""

import numpy as np

from sheafops._base.host import Numbers, array_module

# AUC ignores how sure a model is. Between epochs that rank about as well, the loss decides.
LOSS_BESIDE_AUC = 0.02


def roc_auc(scores: Numbers, negative: Numbers, positive: Numbers) -> Numbers:
    """The chance that a positive's score is above a negative's. A tie counts half."""
    xp = array_module(scores)
    others = xp.sort(xp.where(negative, scores, np.inf))
    beaten = xp.searchsorted(others, scores, "left") + xp.searchsorted(others, scores, "right")
    with np.errstate(invalid="ignore", divide="ignore"):
        return xp.where(positive, beaten / (2 * negative.sum()), 0).sum() / positive.sum()


def auc_of_logits(
    logits: Numbers,
    labels: np.ndarray,
    mask: np.ndarray | bool = True,
    pair: np.ndarray | tuple[int, int] = (0, 1),
) -> Numbers:
    """That of the rows in `mask`, for this `pair` of classes."""
    scores = logits[:, pair[1]] - logits[:, pair[0]]
    return roc_auc(scores, mask & (labels == pair[0]), mask & (labels == pair[1]))


def require_two_classes(labels: np.ndarray, validation: np.ndarray, whose: str) -> None:
    remedy = "monitor the loss or the accuracy instead"
    if (classes := len(np.unique(labels[labels >= 0]))) != 2:
        raise ValueError(f"the AUC needs two classes, not {classes}; {remedy}")
    if len(np.unique(labels[validation])) < 2:
        raise ValueError(
            f"the validation {whose} are all of one class, so they have no AUC; {remedy}"
        )
