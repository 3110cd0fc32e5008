"""The command group: finds the commands, sets JAX up, and turns bad input into one line."""

import importlib
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import click
import jax

from jaxinv import InversionError, __version__
from jaxinv.core import lattice

_COMMANDS = ["demo", "impedance", "line", "sounding", "synth"]


class _Commands(click.Group):
    """Imports a command only when it is used, so that none pays for another's libraries."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return _COMMANDS

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        return importlib.import_module(f"jaxinv.cli._{cmd_name}").command

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            try:
                return super().invoke(ctx)
            except click.UsageError as error:
                error.ctx = None  # leaves out the usage text
                raise
            except (ValueError, OSError, InversionError) as error:
                raise click.ClickException(_one_line(error)) from error


def _show_backend(ctx: click.Context, _: click.Parameter, wanted: bool) -> None:
    if wanted:
        click.echo(lattice.backend())
        ctx.exit()


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
@click.option(
    "--backend",
    is_flag=True,
    expose_value=False,
    callback=_show_backend,
    help="Show what computes the lattice on a CPU (a kernel, or jax) and exit.",
)
def app() -> None:
    """Recover layered media from surface measurements."""


def run() -> None:
    """Run `app` in a process of its own, whose global settings are ours to choose."""
    jax.config.update("jax_enable_x64", True)
    _keep_compiled_programs()
    app(prog_name="jaxinv")


def _keep_compiled_programs() -> None:
    """Switch on JAX's persistent cache, so that a second run compiles nothing."""
    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxinv"
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        except (OSError, RuntimeError):
            return  # a missing or read-only home costs only time
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {_one_line(message)}", file=sys.stderr)


def _one_line(message: object) -> str:
    return " ".join(str(message).split())
