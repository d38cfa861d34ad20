"""``python -m fnc_lightning`` is ``fnc``, for launchers such as torchrun."""

import sys

from fnc_lightning.cli import main

sys.exit(main())
