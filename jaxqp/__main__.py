"""`python -m jaxqp`."""

import sys

from jaxqp.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
