"""What the library's other packages use of `nn`. It is not public, and may change."""

from sheafops.nn._descent import DivergedError
from sheafops.nn._inputs import floats
from sheafops.nn._training import BY_NAME
from sheafops.nn.data._batches import as_batch, with_features
from sheafops.nn.data._directions import simple_graph
from sheafops.nn.data._graph import features_of
from sheafops.nn.data._labels import numbered
from sheafops.nn.lifted._maps import (
    Activation,
    Weights,
    checked_activation,
    initial_weights,
    sandwich,
)
from sheafops.nn.lifted._sigma import lift_sigma, require_callable
