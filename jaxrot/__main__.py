"""`python -m jaxrot`."""

import sys

from jaxrot.cli import main

if __name__ == "__main__":
    sys.exit(main())
