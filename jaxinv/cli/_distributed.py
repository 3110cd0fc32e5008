"""Options that spread a command over the processes of a `jax.distributed` run."""

import functools
import os
import sys
from collections.abc import Callable
from typing import Any

import click
import jax

from jaxinv import InversionError

Command = Callable[..., Any]


def distributed_options(command: Command) -> Command:
    """Join the other processes, if any are named, before `command` touches a device."""

    @click.option("--coordinator", metavar="HOST:PORT", help="Where process 0 of several listens.")
    @click.option("--processes", type=click.IntRange(min=1), help="How many share the work.")
    @click.option("--process", type=click.IntRange(min=0), help="Which this one is, from 0.")
    @functools.wraps(command)
    def joined(
        coordinator: str | None, processes: int | None, process: int | None, **options: Any
    ) -> None:
        if coordinator is None and processes is None and process is None:
            return command(**options)
        if coordinator is None or processes is None or process is None:
            raise ValueError("--coordinator, --processes and --process go together.")
        if process >= processes:
            raise ValueError(f"--process counts from 0, so it must be below {processes}.")
        host, _, port = coordinator.rpartition(":")
        if not host or not port.isdecimal() or not 0 < int(port) < 2**16:
            raise ValueError(f"--coordinator must be HOST:PORT, not {coordinator!r}.")
        # JAX would listen on every interface; the one that was named is enough.
        jax.distributed.initialize(
            coordinator, processes, process, coordinator_bind_address=coordinator
        )
        try:
            command(**options)
        except (ValueError, OSError, InversionError) as error:
            click.ClickException(" ".join(str(error).split())).show()
            sys.stdout.flush()
            os._exit(1)  # a normal exit would wait for the others, which may be dead

    return joined
