"""`python -m evopt`."""

from evopt.cli import main

raise SystemExit(main())
