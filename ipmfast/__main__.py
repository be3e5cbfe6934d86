import sys

from ipmfast.cli import main

sys.exit(main())
