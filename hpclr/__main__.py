import sys

from hpclr.cli.main import main

sys.exit(main())
