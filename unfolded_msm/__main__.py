"""``python -m unfolded_msm`` is the ``unfolded-msm`` command."""

import sys

from unfolded_msm.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
