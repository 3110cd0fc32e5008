"""Builds the lattice's CPU kernels. All else about the package is in pyproject.toml."""

import platform
from pathlib import Path

import jaxlib
from setuptools import Extension, setup

SOURCE = Path("jaxinv/core/lattice/_kernel")
FLAGS = ["-std=c++17", "-O3", "-g0", "-ffp-contract=fast", "-fno-math-errno", "-fvisibility=hidden"]
# A library for each instruction set, so that no code for one is ever linked into another.
INSTRUCTION_SETS = {"baseline": []}
if platform.machine().lower() in ("x86_64", "amd64"):
    INSTRUCTION_SETS["avx2"] = ["-mavx2", "-mfma"]
    INSTRUCTION_SETS["avx512"] = ["-mfma", "-mavx512f", "-mavx512dq", "-mavx512vl"]


def kernel(name: str) -> Extension:
    headers = Path(jaxlib.__path__[0], "include")
    return Extension(
        ".".join([*SOURCE.parts, name]),
        sources=[(SOURCE / f"{name}.cc").as_posix()],
        depends=sorted(path.as_posix() for path in SOURCE.glob("*.h")),
        extra_compile_args=[*FLAGS, *INSTRUCTION_SETS[name], "-isystem", str(headers)],
        language="c++",
        optional=True,  # without a compiler the JAX recursions run
        py_limited_api=True,  # it uses nothing of Python's, so one wheel serves every version
    )


setup(
    ext_modules=[kernel(name) for name in INSTRUCTION_SETS],
    options={
        "build_ext": {"parallel": len(INSTRUCTION_SETS)},
        "bdist_wheel": {"py_limited_api": "cp311"},
    },
)
