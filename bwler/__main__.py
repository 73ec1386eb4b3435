import sys

from bwler.cli import main

sys.exit(main())
