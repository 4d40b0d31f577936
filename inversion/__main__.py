"""`python -m inversion` is the `inversion` command."""

from inversion.cli import main

raise SystemExit(main())
