"""Prints, as JSON, the public surface of whichever Poplar is imported.

Its one argument is the folder of the released manual: a member is public if the manual names it.
"""

import inspect
import json
import re
import sys
from importlib import import_module
from pathlib import Path

import click

MODULES = [
    "poplar",
    *(f"poplar.crypto.{name}" for name in ("field", "idpf", "dpf", "sketch", "extractor")),
]
PAGES = ["api.md", "primitives.md", "extractor.md"]
SIMPLE = (int, float, str, bytes, type(None))


def parameters(function):
    try:
        signature = inspect.signature(function)
    except ValueError:  # a class that takes its constructor from a built-in one
        return None
    return [
        {
            "name": each.name,
            "kind": each.kind.name,
            "required": each.default is each.empty and not each.kind.name.startswith("VAR_"),
            "default": repr(each.default) if isinstance(each.default, SIMPLE) else None,
        }
        for each in signature.parameters.values()
    ]


def described(value):
    found = {"parameters": parameters(value)} if callable(value) else {}
    if isinstance(value, type) and issubclass(value, Exception):
        found = {"bases": [base.__name__ for base in value.__mro__]}
    return found | ({"value": repr(value)} if isinstance(value, SIMPLE) else {})


def names(documented):
    for module in map(import_module, MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            yield path, described(value)
            if inspect.isfunction(value) or isinstance(value, SIMPLE):
                continue
            kind = value if isinstance(value, type) else type(value)
            # A record's fields are attributes of its instances, and may be none of the class.
            fields = {field for base in kind.__mro__ for field in inspect.get_annotations(base)}
            for member in sorted({*dir(value), *fields} & documented):
                found = getattr(value, member, None)
                yield f"{path}.{member}", described(found) if inspect.isroutine(found) else {}


def commands(command, path):
    context = click.Context(command)
    arguments = [each for each in command.params if isinstance(each, click.Argument)]
    needed = [each.opts[0] for each in command.params if each.required and each not in arguments]
    yield (
        path,
        {"arguments": [each.required for each in arguments], "required flags": needed},
    )
    for option in command.params:
        for flag in () if option in arguments else (*option.opts, *option.secondary_opts):
            choices = list(map(str, getattr(option.type, "choices", ())))
            yield f"{path} {flag}", {"switch": option.is_flag, "choices": choices}
    for name in command.list_commands(context) if isinstance(command, click.Group) else ():
        yield from commands(command.get_command(context, name), f"{path} {name}")


if __name__ == "__main__":
    from poplar.cli.main import main

    manual = "".join((Path(sys.argv[1]) / page).read_text("utf-8") for page in PAGES)
    code = " ".join(re.findall(r"```.*?```|`[^`\n]+`", manual, re.DOTALL))
    words = set(re.findall(r"\b[a-zA-Z]\w*", code)) | {"__enter__", "__exit__"}
    print(json.dumps(dict([*names(words), *commands(main, "$ poplar")])))
