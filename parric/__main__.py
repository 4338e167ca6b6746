import sys

from parric.cli.main import main

sys.exit(main())
