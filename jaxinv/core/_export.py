"""Names under which `jax.export` stores our pytrees."""

import contextlib
import json
from typing import TypeVar

import jax

Kind = TypeVar("Kind", bound=type)


def serialisable(kind: Kind) -> Kind:
    """Register a pytree class whose static data are numbers and strings."""
    # Stored exports hold the name, so it leaves out the private modules, which may move.
    package = [part for part in kind.__module__.split(".") if not part.startswith("_")]
    name = ".".join([*package, kind.__qualname__])
    with contextlib.suppress(ValueError):  # taken, if a module is loaded a second time
        jax.export.register_pytree_node_serialization(
            kind,
            serialized_name=name,
            serialize_auxdata=lambda static: json.dumps(static).encode(),
            deserialize_auxdata=lambda stored: tuple(json.loads(stored) or ()),
        )
    return kind
