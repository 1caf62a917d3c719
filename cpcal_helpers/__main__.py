"""`python -m cpcal_helpers` is the `cpcal` command."""

from cpcal_helpers.cli import script

raise SystemExit(script())
