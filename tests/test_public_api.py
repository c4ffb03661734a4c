"""The public surface, which only ever grows.

After adding to it on purpose, record that with `python tests/test_public_api.py`.
"""

import dataclasses
import inspect
import re
import subprocess
import sys
from pathlib import Path

import sheafops

PINNED = Path(__file__).with_name("public_api.txt")


def exported(module=sheafops):
    for name in sorted(module.__all__):
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from exported(value)
        else:
            yield f"{module.__name__}.{name}", value


def signature(function):
    def default(value):
        plain = isinstance(value, int | float | str | tuple | None)
        return value if plain or value is inspect.Parameter.empty else ...

    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty, default=default(p.default)) for p in parameters]
    return str(inspect.Signature([p for p in bare if p.name != "self"])).replace("Ellipsis", "...")


def members(cls):
    for base in cls.__mro__:
        if base.__module__.startswith("sheafops"):
            names = {*vars(base), *vars(base).get("__annotations__", {})}
            yield from (name for name in names if not name.startswith("_") or name == "__call__")


def surface():
    for path, value in exported():
        if not inspect.isclass(value):
            yield path + signature(value)
            continue
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        # A class that is made by its methods or by a function has no public constructor.
        private = any(
            f.name.startswith("_") for f in fields
        ) and "__init__" not in inspect.getsource(value)
        hidden = private or inspect.isabstract(value) or issubclass(value, Exception)
        yield path + ("" if hidden else signature(value))
        for name in sorted(set(members(value))):
            member = getattr(value, name, None)
            yield f"{path}.{name}" + (signature(member) if callable(member) else "")


def test_the_surface_is_the_pinned_one():
    assert list(surface()) == PINNED.read_text("utf-8").splitlines()


def test_every_name_has_an_example_and_is_in_the_reference():
    pages = (PINNED.parent.parent / "docs" / "api").glob("*.md")
    listed = {n for page in pages for n in re.findall(r"^::: (\S+)", page.read_text("utf-8"), re.M)}
    assert listed == {path for path, _ in exported()}
    assert [path for path, value in exported() if ">>>" not in (value.__doc__ or "")] == []


def test_help_answers_without_importing_jax():
    code = (
        "import contextlib, sys; from sheafops.cli import main\n"
        "for command in ([], ['heat'], ['train']):\n"
        "    with contextlib.suppress(SystemExit): main([*command, '--help'])\n"
        "assert not {'jax', 'numpy', 'matplotlib'} & set(sys.modules)"
    )
    assert "--norm" in subprocess.check_output([sys.executable, "-c", code], text=True)


if __name__ == "__main__":
    PINNED.write_text("\n".join(surface()) + "\n", "utf-8")
