"""`python -m tiledenoise`."""

import sys

from tiledenoise.cli import main

if __name__ == "__main__":
    sys.exit(main())
