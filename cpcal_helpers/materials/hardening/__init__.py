"""Hardening laws, one module each. `law` says what a module holds."""

from typing import Any

from cpcal_helpers.materials.hardening import phenopowerlaw, recovery, voce

LAWS: dict[str, Any] = {"recovery": recovery, "voce": voce, "phenopowerlaw": phenopowerlaw}
