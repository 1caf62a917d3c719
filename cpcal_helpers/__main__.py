"""`python -m cpcal_helpers` is the `cpcal` command."""

from cpcal_helpers.cli import main

raise SystemExit(main())
