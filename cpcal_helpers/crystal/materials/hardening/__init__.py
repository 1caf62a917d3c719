"""Hardening laws: a module for each built-in one, and users' laws. `law` defines the interface."""

from typing import Any

from cpcal_helpers.crystal.materials.hardening import phenopowerlaw, recovery, voce

BUILT_IN = (recovery, voce, phenopowerlaw)
LAWS: dict[str, Any] = {law.__name__.rpartition(".")[2]: law for law in BUILT_IN}
