"""``python -m sparsecontrol``."""

import sys

from sparsecontrol.cli import main

sys.exit(main())
