"""What the library's other packages use of `io`. It is not public, and may change."""

from sheafops.io._atomic import atomic_write
from sheafops.io._doubts import DegreesWarning, UnusedColumnWarning
from sheafops.io._files import as_path
from sheafops.io.points._columns import matches
