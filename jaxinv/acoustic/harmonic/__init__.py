"""A layered fluid probed by a point source at a few single frequencies.

At one frequency, y = p/√ρ obeys a Schrödinger equation in depth, in which the vertical wavenumber k
of the top layer plays the part that frequency plays for a pulse:

    y″ + (k² − V) y = 0,   V = ω² (1/c₀² − 1/c²) + √ρ (1/√ρ)″.

`potential` finds V from its reflections. V is linear in ω², so two frequencies give c and ρ.
"""

from jaxinv.acoustic.harmonic._fit import fit, problem
from jaxinv.acoustic.harmonic._forward import forward
from jaxinv.acoustic.harmonic._invert import invert
from jaxinv.acoustic.harmonic._potential import potential

__all__ = ["fit", "forward", "invert", "potential", "problem"]
