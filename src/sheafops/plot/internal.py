"""What the library's other packages use of `plot`. It is not public, and may change."""

from sheafops.plot._style import INK, MUTED, number, write
from sheafops.plot.clouds._field import Scene, scene_of
