"""Training on whole graphs in mini-batches, with early stopping."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.special
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from sheafops._base.checks import choice, number, whole_number
from sheafops._base.host import on_device
from sheafops._base.progress import progress_bar
from sheafops.nn._auc import LOSS_BESIDE_AUC, auc_of_logits, require_two_classes
from sheafops.nn._descent import adam_step, diverged, require_model, require_split
from sheafops.nn._inputs import require_key
from sheafops.nn.data._batches import Batcher
from sheafops.nn.data._collection import GraphCollection
from sheafops.nn.data._graph import Graph
from sheafops.nn.diffusion._network import GraphNetwork


class GraphFit(NamedTuple):
    """The result of `fit_graphs`, at the epoch that did best on the validation graphs.

    Attributes:
        model: The model at that epoch. It gives logits, or the targets in their own units.
        epoch: Its number, from 1.
        validation_loss: The mean cross-entropy, or the mean squared error of the scaled targets.
        validation: Scores on the validation graphs: `accuracy` for classes, and for targets `mae`
            and `rmse` in their own units, with an entry for each if there are several. Two classes
            also get `auc`, the area under the ROC curve, which is NaN if one of them is absent.
        test: The same for the test graphs.
        predictions: For every graph, the probability of each class, or the targets.
        history: `train_loss` and `validation_loss` for every epoch, `validation_accuracy` for
            classes, and `validation_auc` if that is monitored.

    Examples:
        >>> import sheafops as so
        >>> so.nn.GraphFit._fields[:2]
        ('model', 'epoch')
    """

    model: Any
    epoch: int
    validation_loss: float
    validation: dict[str, Any]
    test: dict[str, Any]
    predictions: Float[np.ndarray, "graphs ..."]
    history: dict[str, np.ndarray]


@final
class Rescaled(eqx.Module):
    """A model that was trained on scaled targets, with its outputs in the targets' own units."""

    model: Callable[..., Array]
    scale: Float[Array, "1 targets"]
    mean: Float[Array, "1 targets"]

    def __call__(self, graph: Graph, *, key: PRNGKeyArray | None = None) -> Array:
        outputs = self.model(graph) if key is None else self.model(graph, key=key)
        return outputs * self.scale + self.mean


class _Run(NamedTuple):
    """What every epoch shares. `goals` are classes or scaled targets, and zero on test graphs."""

    rest: PyTree
    batcher: Batcher
    goals: np.ndarray
    outputs: int
    rates: np.ndarray
    key: PRNGKeyArray


def fit_graphs(
    model: Callable[..., Array],
    data: GraphCollection,
    *,
    split: int = 0,
    batch_size: int = 32,
    learning_rate: float = 0.005,
    weight_decay: float = 0.0,
    epochs: int = 300,
    patience: int = 40,
    monitor: Literal["loss", "accuracy", "auc"] = "loss",
    progress: bool = False,
    key: PRNGKeyArray,
) -> GraphFit:
    """Minimise the cross-entropy or the squared error on one split's training graphs, by Adam.

    Each target is scaled to mean 0 and variance 1 on the training graphs, and the model that is
    returned undoes that. Test labels are read once, after training. The same key gives the same
    result.

    Args:
        model: A `GraphNetwork` with a `readout`, or any module for which `model(batch, key=key)`
            in training, and `model(batch)` otherwise, has shape (batch.num_graphs, outputs).
        data: The graphs, their labels or targets, and the splits.
        split: Which split to use.
        batch_size: The most graphs in a batch.
        learning_rate: Adam's step size.
        weight_decay: This multiple of each weight is added to its gradient (L2, not AdamW).
        epochs: The most epochs to run.
        patience: Stop after this many epochs without a better validation score.
        monitor: That score: the validation `"loss"` or, for classes, `"accuracy"`. For two
            classes it may be `"auc"`, as in `fit_nodes`.
        progress: Whether to show a progress bar on stderr.
        key: Draws the batches and the dropout masks.

    Examples:
        >>> import jax, sheafops as so
        >>> pair, key = so.CellComplex.from_edges([(0, 1)]), jax.random.key(0)
        >>> graphs = [so.nn.Graph(pair, [[0.0], [sign]]) for sign in [-1.0, 1.0] * 10]
        >>> data = so.nn.GraphCollection(graphs, labels=["down", "up"] * 10)
        >>> network = so.nn.GraphNetwork(1, 2, layers=0, readout="mean", key=key)
        >>> so.nn.fit_graphs(network, data, epochs=50, key=key).test
        {'accuracy': 1.0, 'auc': 1.0}
    """
    _check(model, data, split, monitor, key)
    epochs, patience = whole_number(epochs, "epochs", 1), whole_number(patience, "patience", 1)
    rates = (
        number(learning_rate, "learning_rate", positive=True),
        number(weight_decay, "weight_decay"),
    )
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    masks = data.train[split], data.validation[split], data.test[split]
    # Files often sort graphs by class, which a layer's statistics over a batch would give away.
    train, validation, test = (rng.permutation(np.flatnonzero(mask)) for mask in masks)
    goals, mean, scale = _goals(data, train, validation)
    weights, rest = eqx.partition(model, eqx.is_inexact_array)
    batcher = Batcher(data.graph, whole_number(batch_size, "batch_size", 1))
    run = _Run(rest, batcher, goals, data.num_outputs, np.array(rates, np.float32), key)
    held_out = list(batcher(validation))
    state, rows, best = _start(weights), [], (np.inf, 0, weights)
    with progress_bar(epochs, f"split {split}", show=progress) as bar:
        while len(rows) < min(epochs, best[1] + patience):
            state, loss = _epoch(state, run, rng.permutation(train))
            outputs = _outputs(state[0], run, held_out)[validation]
            score, scores = _progress(outputs, goals[validation], monitor)
            rows.append({"train_loss": loss} | scores)
            if not np.isfinite(list(rows[-1].values())).all():
                raise diverged(len(rows))
            best = (score, len(rows), state[0]) if score < best[0] else best
            bar.set_postfix_str(f"validation loss {scores['validation_loss']:.3g}", refresh=False)
            bar.update()
    _, epoch, weights = best
    others = rng.permutation(np.flatnonzero(~(masks[1] | masks[2])))
    outputs = _outputs(weights, run, [*held_out, *batcher(test)])
    outputs += _outputs(weights, run, batcher(others))
    model = eqx.combine(weights, rest)
    if data.targets is None:
        predictions = scipy.special.softmax(outputs, axis=1)
    else:
        predictions = outputs = (outputs * scale + mean).reshape(data.targets.shape)
        model = _in_own_units(model, mean, scale)
    return GraphFit(
        model,
        epoch,
        rows[epoch - 1]["validation_loss"],
        _scores(outputs, data, validation),
        _scores(outputs, data, test),
        predictions,
        {name: np.array([row[name] for row in rows]) for name in rows[0]},
    )


def _scores(outputs: np.ndarray, data: GraphCollection, chosen: np.ndarray) -> dict[str, Any]:
    """The scores of logits, or the errors of each target, on the chosen graphs."""
    if data.labels is None:
        errors = outputs[chosen] - np.asarray(data.targets)[chosen]
        return {"mae": np.abs(errors).mean(axis=0), "rmse": np.sqrt((errors**2).mean(axis=0))}
    logits, labels = outputs[chosen], data.labels[chosen]
    scores = {"accuracy": float((logits.argmax(axis=1) == labels).mean())}
    if data.num_outputs == 2:
        scores["auc"] = float(auc_of_logits(logits, labels))
    return scores


def _check(model: object, data: GraphCollection, split: int, monitor: str, key: object) -> None:
    require_key(key)
    require_model(model)
    if isinstance(model, GraphNetwork) and not model.readout:
        raise ValueError('the network gives a row for each node; build it with readout="mean"')
    if not isinstance(data, GraphCollection):
        raise ValueError(f"data must be a GraphCollection, not {type(data).__name__}")
    require_split(split, len(data.train))
    if choice(monitor, "monitor", ("loss", "accuracy", "auc")) == "loss":
        return
    if data.labels is None:
        raise ValueError("a regression has no accuracy or AUC; monitor the loss")
    if monitor == "auc":
        require_two_classes(data.labels, data.validation[split], f"graphs of split {split}")


def _goals(
    data: GraphCollection, train: np.ndarray, validation: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """All that training sees of the labels or targets, and the mean and scale of the targets."""
    seen = np.concatenate([train, validation])
    if data.targets is None:
        labels = np.zeros(len(data), np.int32)
        labels[seen] = np.asarray(data.labels)[seen]
        return labels, np.zeros(1), np.ones(1)
    targets = data.targets.reshape(len(data), -1)
    mean = targets[train].mean(axis=0)
    scale = np.where(np.ptp(targets[train], axis=0) > 0, targets[train].std(axis=0), 1)
    scaled = np.zeros(targets.shape, np.float32)
    scaled[seen] = (targets[seen] - mean) / scale
    return scaled, mean, scale


def _in_own_units(model: Any, mean: np.ndarray, scale: np.ndarray) -> Any:
    """A network takes the scaling into its decoder, and so can be loaded like a new one."""
    if not isinstance(model, GraphNetwork):
        return Rescaled(model, on_device(scale[None]), on_device(mean[None]))
    weight, bias = np.asarray(model.decoder.weight), np.asarray(model.decoder.bias)
    new = [on_device(part.astype(weight.dtype)) for part in (weight * scale, bias * scale + mean)]
    return eqx.tree_at(lambda m: [m.decoder.weight, m.decoder.bias], model, new)


@jax.jit
def _start(weights: PyTree) -> tuple[PyTree, Any]:
    return weights, optax.scale_by_adam().init(weights)


def _epoch(state: tuple[PyTree, Any], run: _Run, order: np.ndarray) -> tuple[Any, float]:
    """The host cuts the next batch while the last step still runs."""
    losses = []
    for chosen, batch in run.batcher(order):
        goals = run.goals[np.resize(chosen, batch.num_graphs)]
        is_real = np.arange(batch.num_graphs) < len(chosen)
        state, loss = _step(state, run.rest, batch, goals, is_real, run.outputs, run.rates, run.key)
        losses.append(loss)
    return state, float(sum(map(float, losses)) / len(order))


@eqx.filter_jit
def _step(
    state: tuple[PyTree, Any],
    rest: PyTree,
    batch: Graph,
    goals: np.ndarray,
    is_real: np.ndarray,
    width: int,
    rates: np.ndarray,
    key: PRNGKeyArray,
) -> tuple[tuple[PyTree, Any], Array]:
    """Every graph weighs the same, however full its batch. Returns the sum of their losses."""
    (weights, moments), key = state, jax.random.fold_in(key, state[1].count)

    def total(weights: PyTree) -> Array:
        outputs = eqx.combine(weights, rest)(batch, key=key)
        if outputs.shape != (batch.num_graphs, width):
            raise ValueError(
                f"the model gives the shape {outputs.shape}, but a batch needs "
                f"{(batch.num_graphs, width)}: a row for each graph, as batch.pool gives, and a "
                "column for each class or target"
            )
        outputs = jnp.where(is_real[:, None], outputs, 0)
        if goals.ndim == 1:
            losses = optax.softmax_cross_entropy_with_integer_labels(outputs, goals)
        else:
            losses = ((outputs - goals) ** 2).mean(axis=1)
        return losses.sum(where=is_real) / batch.num_graphs

    loss, gradient = jax.value_and_grad(total)(weights)
    return adam_step(weights, moments, gradient, rates[0], rates[1]), loss * batch.num_graphs


@eqx.filter_jit
def _apply(weights: PyTree, rest: PyTree, batch: Graph) -> Array:
    return eqx.combine(weights, rest)(batch)


def _outputs(weights: PyTree, run: _Run, batches: Any) -> Float[np.ndarray, "graphs outputs"]:
    """A row for each graph, which is zero unless the graph is in one of these batches."""
    outputs = np.zeros((len(run.goals), run.outputs))
    for chosen, rows in [(chosen, _apply(weights, run.rest, batch)) for chosen, batch in batches]:
        outputs[chosen] = np.asarray(rows)[: len(chosen)]
    return outputs


def _progress(
    outputs: np.ndarray, goals: np.ndarray, monitor: str
) -> tuple[float, dict[str, float]]:
    """The score to minimise, and the entries of the history."""
    if goals.ndim > 1:
        loss = float(((outputs - goals) ** 2).mean())
        return loss, {"validation_loss": loss}
    logs = scipy.special.log_softmax(outputs, axis=1)[np.arange(len(goals)), goals]
    loss, accuracy = float(-logs.mean()), float((outputs.argmax(axis=1) == goals).mean())
    row = {"validation_loss": loss, "validation_accuracy": accuracy}
    if monitor != "auc":
        return loss if monitor == "loss" else -accuracy, row
    auc = float(auc_of_logits(outputs, goals))
    return LOSS_BESIDE_AUC * loss - auc, row | {"validation_auc": auc}
