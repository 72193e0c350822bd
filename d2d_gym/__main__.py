"""`python -m d2d_gym`: the same as `d2d-gym`."""

import sys

from d2d_gym.cli import main

if __name__ == "__main__":
    sys.exit(main())
