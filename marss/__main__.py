"""`python -m marss` is the `marss` command."""

import sys

from marss.cli import main

if __name__ == "__main__":
    sys.exit(main())
