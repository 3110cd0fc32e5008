"""The ways in which the data, or what the user says of them, depart from the model."""

import dataclasses

import numpy as np


@dataclasses.dataclass(frozen=True)
class Condition:
    """One departure. If it is `declared`, the method is told its size, but never its sign."""

    group: int  # 1 the right model; 2 a finer truth; 3 the instrument; 4 the noise; 5 the start
    noise: float = 1.0  # times the method's usual level
    fine: bool = False  # the truth is at least four times finer than the result's grid
    log: bool = False  # and is a real log
    strength: float = 0.0  # the source is 1 + strength times as strong as stated
    phase: float = 0.0  # and is rotated by this many degrees
    low_cut: bool = False  # the sensor loses the lowest frequencies
    top: float = 0.0  # the stated values at the top are 1 + top times the true ones
    correlation: float = 0.0  # length of the noise's correlation, in samples
    stated_noise: float = 1.0  # over the true noise; to declare this doubt is to state no noise
    poor_start: bool = False  # or a poor prior
    declared: bool = False

    def signed(self, seed: int) -> "Condition":
        """With the errors' signs alternating from one medium to the next."""
        sign = (-1) ** seed
        errors = {name: sign * getattr(self, name) for name in ("strength", "phase", "top")}
        return dataclasses.replace(self, **errors)

    def doubts(self) -> dict[str, float]:
        """The keyword arguments that declare this condition, where the library has shared ones."""
        sizes = {
            "wavelet_std": self.strength,
            "phase_std": self.phase,
            "top_std": self.top,
            "noise_correlation": self.correlation,
        }
        return {name: np.abs(size) for name, size in sizes.items() if size and self.declared}


_DOUBTS = {
    "strength": Condition(3, strength=0.1),
    "phase": Condition(3, phase=15.0),
    "low cut": Condition(3, low_cut=True),
    "top": Condition(3, top=0.03),
    "correlated": Condition(4, correlation=3.0),
    "understated": Condition(4, stated_noise=0.5),
    "poor start": Condition(5, poor_start=True),
}
CONDITIONS = {
    "low noise": Condition(1),
    "high noise": Condition(1, noise=5.0),
    "fine": Condition(2, fine=True),
    "log": Condition(2, fine=True, log=True),
}
for _name, _doubt in _DOUBTS.items():
    CONDITIONS[_name] = _doubt
    CONDITIONS[f"{_name}, declared"] = dataclasses.replace(_doubt, declared=True)


def named(*, without: tuple[str, ...] = ()) -> tuple[str, ...]:
    """Every condition but these. Leaving out "phase" leaves out "phase, declared" too."""
    if unknown := set(without) - set(CONDITIONS):
        raise ValueError(f"No such conditions: {sorted(unknown)}.")
    return tuple(name for name in CONDITIONS if not {name, name.split(",")[0]} & set(without))
