"""What is public. After adding to it, run: python -m tests.public_api > tests/public_api.txt"""

import dataclasses
import enum
import importlib
import inspect
import pkgutil

import click

import jaxinv
from jaxinv.cli._app import app


def modules():
    names = [found.name for found in pkgutil.walk_packages(jaxinv.__path__, "jaxinv.")]
    return [importlib.import_module(name) for name in ["jaxinv", *names] if "._" not in name]


def objects():
    return {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in modules()
        for name in getattr(module, "__all__", [])
    }


def signature(function):
    """Without annotations, which may be tightened freely."""
    full = inspect.signature(function)
    bare = [parameter.replace(annotation=full.empty) for parameter in full.parameters.values()]
    return str(full.replace(parameters=bare, return_annotation=full.empty))


def describe(name, thing):
    if isinstance(thing, enum.EnumType):
        yield from (f"{name}.{member.name} = {member.value}" for member in thing)
    elif dataclasses.is_dataclass(thing):
        yield name + signature(thing)
        for attribute, member in inspect.getmembers(thing):
            if not attribute.startswith("_") and isinstance(member, property):
                yield f"{name}.{attribute}"
            elif not attribute.startswith("_") and inspect.isfunction(member):
                yield f"{name}.{attribute}{signature(member)}"
    elif callable(thing) and not inspect.isclass(thing):
        yield name + signature(thing)
    else:
        yield name


def lines():
    for name, thing in sorted(objects().items()):
        yield from describe(name, thing)
    context = click.Context(app)
    for name in app.list_commands(context):
        flags = (
            flag
            for p in app.get_command(context, name).params
            for flag in p.opts + p.secondary_opts
        )
        yield f"jaxinv {name} {' '.join(sorted(flags))}"


if __name__ == "__main__":
    print("\n".join(lines()))
