"""What the library's other packages use of `cli`. It is not public, and may change."""

from sheafops.cli import main
