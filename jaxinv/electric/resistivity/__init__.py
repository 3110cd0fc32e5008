"""Direct-current soundings: apparent resistivity against electrode spacing, and its inverses."""

from jaxinv.electric.resistivity._equivalents import equivalents
from jaxinv.electric.resistivity._fit import fit, problem
from jaxinv.electric.resistivity._forward import forward, forward_electrodes
from jaxinv.electric.resistivity._invert import invert
from jaxinv.electric.resistivity._medium import Medium

__all__ = ["Medium", "equivalents", "fit", "forward", "forward_electrodes", "invert", "problem"]
