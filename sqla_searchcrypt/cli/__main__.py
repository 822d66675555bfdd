import sys

from sqla_searchcrypt.cli import main

sys.exit(main())
