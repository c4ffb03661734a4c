"""Neural layers on sheaves: lifted layers, their nonlinearities, and networks on graphs."""

from sheafops.nn import _graphs, _lifted
from sheafops.nn._graphs import *  # noqa: F403
from sheafops.nn._lifted import *  # noqa: F403

__all__: list[str] = []
__all__ += _graphs.__all__
__all__ += _lifted.__all__
