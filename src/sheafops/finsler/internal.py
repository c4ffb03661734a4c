"""What the library's other packages use of `finsler`. It is not public, and may change."""

from sheafops.finsler._sheaves import Scheme
from sheafops.finsler.norms._legendre import NormLike
