"""What the library's other packages use of `solvers`. It is not public, and may change."""

from sheafops.solvers._system import (
    Sparse,
    System,
    cells_of,
    precision_of,
    symmetrized,
    times,
    weight_column,
)
from sheafops.solvers.host._eigen import lowest
from sheafops.solvers.host._inverse import image_of
from sheafops.solvers.steady._pinv import Job, residual
from sheafops.solvers.steady._spectrum import with_fixed_signs
from sheafops.solvers.time._fixed_steps import Schedule, plan, step_through
