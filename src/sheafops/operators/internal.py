"""What the library's other packages use of `operators`. It is not public, and may change."""

from sheafops.operators._algebra import Combination, product_of, sum_of
from sheafops.operators._derived import (
    has_matrix,
    matrix_of,
    require_true_matrices,
    require_truly_linear,
)
from sheafops.operators._formula import bracketed
from sheafops.operators._lift import Lift, rows_of
from sheafops.operators._linear import (
    Matrix,
    complement,
    grouped_diagonal,
    named,
    ragged_diagonal,
    scaling,
)
from sheafops.operators._new_spaces import checked_weights, real_space
from sheafops.operators._operator import Flat
from sheafops.operators._space import (
    Owner,
    described,
    dtype_in,
    dual_space,
    owner_of,
    reciprocal,
    require_same,
    require_spaces,
    stalks_of,
    with_owner,
    without_owner,
)
from sheafops.operators._stalks import Stalks
from sheafops.operators._static import is_hashable
from sheafops.operators.compiler._evaluate import evaluate
from sheafops.operators.compiler._fused import Fused, Renumbered, outline
from sheafops.operators.compiler._real_form import (
    complex_form,
    from_pairs,
    from_real,
    real_body,
    real_form,
    to_pairs,
    to_real,
)
from sheafops.operators.compiler._unweighted import Opaque, unweighted
from sheafops.operators.devices._pieces import Runs
from sheafops.operators.devices._shard import in_own_order
