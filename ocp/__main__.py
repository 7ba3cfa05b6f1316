"""`python -m ocp`."""

import sys

from ocp.cli import main

if __name__ == "__main__":
    sys.exit(main())
