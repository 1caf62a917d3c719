"""Hardening laws: the built-in ones, a module each, and a user's own. `law` says what a law is."""

from typing import Any

from cpcal_helpers.crystal.materials.hardening import phenopowerlaw, recovery, voce

BUILT_IN = (recovery, voce, phenopowerlaw)
LAWS: dict[str, Any] = {law.__name__.rpartition(".")[2]: law for law in BUILT_IN}
