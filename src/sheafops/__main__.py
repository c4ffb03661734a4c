"""`python -m sheafops`."""

import sys

from sheafops.cli.internal import main

if __name__ == "__main__":
    sys.exit(main())
