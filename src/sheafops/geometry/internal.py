"""What the library's other packages use of `geometry`. It is not public, and may change."""

from sheafops.geometry.cloud._arguments import as_float64, as_length, require_resolved
from sheafops.geometry.cloud._neighbours import Stars, visit_stars
from sheafops.geometry.cloud._stencil import (
    EdgeEnds,
    Stencil,
    check_range,
    paper_stencil,
    stable_stencil,
)
