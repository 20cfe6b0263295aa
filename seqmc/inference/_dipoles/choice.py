"""From a general method to the tuned sampler of a dipole model."""

from __future__ import annotations

from seqmc.inference._sampler import Method
from seqmc.models._dipoles.base import DipoleModel
from seqmc.models._dipoles.grid import GridDipoles
from seqmc.models._dipoles.moving import MovingDipoles


def tuned_method(method: str | Method, model: DipoleModel) -> Method | None:
    """Return the tuned equivalent of a method, or None to run it on the declared program."""
    if isinstance(model, GridDipoles):
        from seqmc.inference._dipoles.sampler import grid_method

        return grid_method(method, model)
    if isinstance(model, MovingDipoles):
        from seqmc.inference._dipoles.moving import moving_method

        return moving_method(method)
    return None
