"""Run the command as ``python -m bdar_sm``."""

import sys

from bdar_sm.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
