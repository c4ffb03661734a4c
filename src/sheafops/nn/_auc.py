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


def require_two_classes(labels: np.ndarray, validation: np.ndarray, whose: str) -> None:
    remedy = "monitor the loss or the accuracy instead"
    if (classes := len(np.unique(labels[labels >= 0]))) != 2:
        raise ValueError(f"the AUC needs two classes, not {classes}; {remedy}")
    if len(np.unique(labels[validation])) < 2:
        raise ValueError(
            f"the validation {whose} are all of one class, so they have no AUC; {remedy}"
        )
