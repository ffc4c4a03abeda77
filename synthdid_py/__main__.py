"""The command line, as ``python -m synthdid_py``."""

import sys

from synthdid_py.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
