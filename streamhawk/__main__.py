"""``python -m streamhawk``."""

import sys

from streamhawk.cli import main

if __name__ == "__main__":
    sys.exit(main())
