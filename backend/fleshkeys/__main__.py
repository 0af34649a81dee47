"""`python -m fleshkeys`."""

import sys

from fleshkeys.cli import main

sys.exit(main())
