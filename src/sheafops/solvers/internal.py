"""What the library's other packages use of `solvers`. It is not public, and may change."""

from sheafops.solvers._system import System, cells_of, precision_of, times, weight_column
from sheafops.solvers.host._eigen import lowest
from sheafops.solvers.host._inverse import image_of
from sheafops.solvers.host._matrices import symmetrized
from sheafops.solvers.steady._complex_basis import complex_basis
from sheafops.solvers.steady._pairs import signs
from sheafops.solvers.steady._pinv import Job, residual
from sheafops.solvers.time._fixed_steps import Schedule, plan, step_through
