"""From a general method to the tuned sampler of a dipole model."""

from __future__ import annotations

from seqmc._errors import ModelError
from seqmc.inference._sampler import Method
from seqmc.inference._smc2 import SMC2
from seqmc.models._dipoles.base import DipoleModel
from seqmc.models._dipoles.grid import GridDipoles
from seqmc.models._dipoles.moving import MovingDipoles


def tuned_method(method: str | Method, model: DipoleModel) -> Method | None:
    """Return the tuned equivalent of a method, or None to run it on the declared program."""
    if isinstance(method, SMC2) and method != SMC2():
        raise ModelError(
            "The scales of a dipole model are integrated out by importance sampling, to which the "
            "options of sq.SMC2 do not apply. Use method='auto', without the scales in params."
        )
    if method in ("smc2", SMC2()):
        method = "auto"
    if isinstance(model, GridDipoles):
        from seqmc.inference._dipoles.sampler import grid_method

        return grid_method(method, model)
    if isinstance(model, MovingDipoles):
        from seqmc.inference._dipoles.moving import moving_method

        return moving_method(method)
    return None
