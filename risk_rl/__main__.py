"""`python -m risk_rl` is the `risk-rl` command."""

import sys

from risk_rl.cli import main

if __name__ == "__main__":
    sys.exit(main())
