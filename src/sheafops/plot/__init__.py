"""Pictures of sheaves, operators, clouds and norms. matplotlib is imported on first use."""

from sheafops.plot._field import field
from sheafops.plot._norms import indicatrices, unit_ball

__all__ = ["field", "indicatrices", "unit_ball"]
