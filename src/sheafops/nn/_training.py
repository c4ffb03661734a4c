"""Full-batch training of a node classifier, with early stopping."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.special
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from sheafops._base.checks import choice, number, whole_number
from sheafops._base.progress import progress_bar
from sheafops.nn._auc import LOSS_BESIDE_AUC, auc_of_logits, require_two_classes
from sheafops.nn._descent import adam_step, diverged, require_model, require_split
from sheafops.nn._inputs import require_key
from sheafops.nn.data._dataset import LabeledGraph
from sheafops.nn.data._graph import Graph

_Weights = list[Any]

_EPOCHS_PER_CALL = 10
_HISTORY = ("train_loss", "validation_loss", "validation_accuracy", "validation_auc")
# The attributes of a `NodeFit` that are no part of its tuple.
BY_NAME = ("probabilities", "validation_auc", "test_auc")
_WARM_SHARE = 0.05


class _Outcome(NamedTuple):
    model: Any
    epoch: int
    validation_loss: float
    validation_accuracy: float
    test_accuracy: float
    history: dict[str, np.ndarray]


class NodeFit(_Outcome):
    """The result of `fit_nodes`, at the epoch that did best on the validation nodes.

    It is a named tuple of the first six attributes. The others are read by name only. Pickling,
    `so.save` and `_replace` keep them, but JAX's maps over pytrees leave them None.

    Attributes:
        model: The model at that epoch.
        epoch: Its number, from 1.
        validation_loss: The mean cross-entropy on the validation nodes.
        validation_accuracy: The share of them that it classifies correctly.
        test_accuracy: The same for the test nodes.
        history: `train_loss`, `validation_loss` and `validation_accuracy` for every epoch, and
            `validation_auc` if that is monitored.
        probabilities: The model's probability of each class at each node.
        validation_auc: For two classes, the area under the ROC curve on the validation nodes.
            It is NaN if they are all of one class, and None if there are more classes.
        test_auc: The same for the test nodes.

    Examples:
        >>> import sheafops as so
        >>> so.nn.NodeFit._fields[:2]
        ('model', 'epoch')
    """

    probabilities: np.ndarray | None = None
    validation_auc: float | None = None
    test_auc: float | None = None

    def _replace(self, **changes: object) -> "NodeFit":
        named = {name: changes.pop(name, getattr(self, name)) for name in BY_NAME}
        fit = super()._replace(**changes)
        vars(fit).update(named)
        return fit

    __replace__ = _replace


class _Task(NamedTuple):
    """All that training sees. It is traced, so that every split shares one compilation."""

    graph: Graph
    labels: np.ndarray
    train: np.ndarray
    validation: np.ndarray
    learning_rate: np.float32
    weight_decay: np.float32
    epochs: np.int32
    patience: np.int32
    by_accuracy: np.bool_
    pair: np.ndarray | None  # The two classes, if their AUC is monitored.
    anneals: np.bool_
    key: PRNGKeyArray


class _Rest(NamedTuple):
    """A model without its weights. Flat lists cross into compiled code faster than modules do."""

    leaves: list[object]
    tree: Any

    def with_weights(self, weights: _Weights) -> Callable[..., Array]:
        return jax.tree.unflatten(self.tree, eqx.combine(weights, self.leaves))


class _State(NamedTuple):
    """`epoch` is the last one that was validated. The weights are already a step beyond it."""

    weights: _Weights
    moments: optax.OptState
    train_loss: Array
    epoch: Array
    best_weights: _Weights
    best_logits: Array
    best_epoch: Array
    best_score: Array


def fit_nodes(
    model: Callable[..., Array],
    data: LabeledGraph,
    *,
    split: int = 0,
    learning_rate: float = 0.02,
    weight_decay: float = 5e-4,
    epochs: int = 1000,
    patience: int = 200,
    monitor: Literal["loss", "accuracy", "auc"] = "loss",
    schedule: Literal["constant", "cosine"] = "constant",
    progress: bool = False,
    key: PRNGKeyArray,
) -> NodeFit:
    """Minimise the cross-entropy on one split's training nodes, by Adam on the whole graph.

    Test labels are read once, after training. The same key gives the same result.

    Args:
        model: A `GraphNetwork`, or any module for which `model(graph, key=key)` in training, and
            `model(graph)` otherwise, gives logits of shape (nodes, classes).
        data: The graph, labels and splits.
        split: Which split to use.
        learning_rate: Adam's step size.
        weight_decay: This multiple of each weight is added to its gradient (L2, not AdamW).
        epochs: The most epochs to run.
        patience: Stop after this many epochs without a better validation score.
        monitor: That score: the validation `"loss"` or `"accuracy"`. For two classes it may be
            `"auc"`, the area under the ROC curve, from which a fiftieth of the loss is subtracted
            to decide near ties.
        schedule: With `"cosine"`, the step size rises from zero over the first twentieth of
            `epochs`, and falls back to zero along half a cosine.
        progress: Whether to show a progress bar on stderr.
        key: Draws the dropout masks.

    Examples:
        >>> import jax, sheafops as so
        >>> data, key = so.nn.homophily_graph(60, noise=0.1), jax.random.key(0)
        >>> mlp = so.nn.GraphNetwork(16, 2, layers=0, key=key)
        >>> so.nn.fit_nodes(mlp, data, epochs=20, key=key).test_accuracy
        1.0
    """
    require_key(key)
    require_model(model)
    if not isinstance(data, LabeledGraph):
        raise ValueError(f"data must be a LabeledGraph, not {type(data).__name__}")
    require_split(split, len(data.train))
    train, validation, test = data.train[split], data.validation[split], data.test[split]
    classes = np.unique(data.labels[data.labels >= 0])
    if choice(monitor, "monitor", ("loss", "accuracy", "auc")) == "auc":
        require_two_classes(data.labels, validation, f"nodes of split {split}")
    task = _Task(
        data.graph,
        np.where(train | validation, data.labels, 0),
        train,
        validation,
        np.float32(number(learning_rate, "learning_rate", positive=True)),
        np.float32(number(weight_decay, "weight_decay")),
        np.int32(min(whole_number(epochs, "epochs", 1), 2**30)),
        np.int32(min(whole_number(patience, "patience", 1), 2**30)),
        np.bool_(monitor == "accuracy"),
        classes if monitor == "auc" else None,
        np.bool_(choice(schedule, "schedule", ("constant", "cosine")) == "cosine"),
        key,
    )
    leaves, tree = jax.tree.flatten(model)
    weights, others = eqx.partition(leaves, eqx.is_inexact_array)
    rest = _Rest(others, tree)
    state, history = _run(weights, rest, task, data.num_classes, f"split {split}", progress)
    epoch, logits = int(state.best_epoch), np.asarray(state.best_logits, float)
    is_right = logits.argmax(axis=1) == data.labels
    fit = NodeFit(
        rest.with_weights(state.best_weights),
        epoch,
        float(history["validation_loss"][epoch - 1]),
        float(is_right[validation].mean()),
        float(is_right[test].mean()),
        history,
    )
    fit.probabilities = scipy.special.softmax(logits, axis=1)
    if len(classes) == 2:
        fit.validation_auc, fit.test_auc = (
            float(auc_of_logits(logits, data.labels, mask, classes)) for mask in (validation, test)
        )
    return fit


def _run(
    weights: _Weights, rest: _Rest, task: _Task, classes: int, label: str, progress: bool
) -> tuple[_State, dict[str, np.ndarray]]:
    state, records = _start(weights, rest, task.graph, classes), []
    with progress_bar(int(task.epochs), label, show=progress) as bar:
        while not _is_over(state, task):
            before = int(state.epoch)
            state, record = _advance(state, rest, task)
            records.append(np.asarray(record)[: int(state.epoch) - max(before, 0)])
            if not np.isfinite(records[-1]).all():
                raise diverged(int(state.epoch))
            bar.set_postfix_str(f"validation accuracy {records[-1][-1, 2]:.1%}", refresh=False)
            bar.update(len(records[-1]))
    return state, dict(zip(_HISTORY, np.concatenate(records).T, strict=False))


@eqx.filter_jit
def _start(weights: _Weights, rest: _Rest, graph: Graph, classes: int) -> _State:
    shape, nodes = jax.eval_shape(lambda: rest.with_weights(weights)(graph)).shape, len(graph.mask)
    if len(shape) != 2 or shape[0] != nodes or shape[1] < classes:
        raise ValueError(
            f"the model gives logits of shape {shape}, but the data need "
            f"{(nodes, classes)}: an output for each class, and no readout"
        )
    moments, zero = optax.scale_by_adam().init(weights), jnp.zeros((), np.int32)
    worst = jnp.full((), np.inf, np.float32)
    best = weights, jnp.zeros(shape, np.float32), zero, worst
    return _State(weights, moments, worst, zero - 1, *best)


def _is_over(state: _State, task: _Task) -> Array:
    return (state.epoch >= task.epochs) | (state.epoch - state.best_epoch >= task.patience)


@eqx.filter_jit
def _advance(state: _State, rest: _Rest, task: _Task) -> tuple[_State, Array]:
    """Run a few epochs, and return a row of history for each."""
    done = jnp.maximum(state.epoch, 0)

    def goes_on(carry: tuple[_State, Array]) -> Array:
        return ~_is_over(carry[0], task) & (carry[0].epoch < done + _EPOCHS_PER_CALL)

    def body(carry: tuple[_State, Array]) -> tuple[_State, Array]:
        after, row = _epoch(carry[0], rest, task)
        return after, carry[1].at[jnp.maximum(carry[0].epoch - done, 0)].set(row)

    record = jnp.zeros((_EPOCHS_PER_CALL, 3 + (task.pair is not None)), np.float32)
    return jax.lax.while_loop(goes_on, body, (state, record))


def _epoch(state: _State, rest: _Rest, task: _Task) -> tuple[_State, Array]:
    """Validate the weights, and take the next step from them. Epoch 0 is the untrained model.

    Both passes start from the same weights. So XLA runs them side by side, and computes only once
    what comes before the first dropout.
    """
    weights, epoch = state.weights, state.epoch + 1
    logits = rest.with_weights(weights)(task.graph)
    loss = _loss(logits, task.labels, task.validation).astype(np.float32)
    is_right = logits.argmax(axis=1) == task.labels
    row = [state.train_loss, loss, jnp.mean(is_right, where=task.validation, dtype=np.float32)]
    score, logits = jnp.where(task.by_accuracy, -row[2], loss), logits.astype(np.float32)
    if task.pair is not None:
        auc = auc_of_logits(logits, task.labels, task.validation, task.pair)
        row.append(jnp.asarray(auc, np.float32))
        score = LOSS_BESIDE_AUC * loss - row[3]
    is_best = (epoch > 0) & (score < state.best_score)
    best = optax.tree.where(is_best, (weights, logits, epoch, score), tuple(state[4:]))

    def training_loss(weights: _Weights) -> Array:
        key = jax.random.fold_in(task.key, epoch)
        return _loss(rest.with_weights(weights)(task.graph, key=key), task.labels, task.train)

    train_loss, gradient = jax.value_and_grad(training_loss)(weights)
    size = _step_size(epoch, task)
    weights, moments = adam_step(weights, state.moments, gradient, size, task.weight_decay)
    return _State(weights, moments, train_loss.astype(np.float32), epoch, *best), jnp.stack(row)


def _step_size(epoch: Array, task: _Task) -> Array:
    done = (epoch.astype(np.float32) + 0.5) / jnp.asarray(task.epochs, np.float32)
    falling = (1 + jnp.cos(np.pi * (done - _WARM_SHARE) / (1 - _WARM_SHARE))) / 2
    share = jnp.where(done < _WARM_SHARE, done / _WARM_SHARE, falling)
    return task.learning_rate * jnp.where(task.anneals, share, 1)


def _loss(logits: Array, labels: ArrayLike, mask: ArrayLike) -> Array:
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean(where=mask)
