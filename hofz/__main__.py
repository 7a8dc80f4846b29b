import sys

from hofz.cli import main

sys.exit(main())
