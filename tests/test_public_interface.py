"""Programs keep working: a line of public_interface.txt may gain options, but never loses or changes one.

After adding to the interface, rewrite the list with: python tests/test_public_interface.py
"""

import dataclasses
import inspect
from pathlib import Path

import crossdesign as cd

PINNED = Path(__file__).with_name("public_interface.txt")


def signature(function):
    given = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in given.parameters.values() if p.name != "self"]
    return str(given.replace(parameters=parameters, return_annotation=given.empty))


def members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("crossdesign")]
    names = {name for base in ours for name in vars(base)}
    names |= {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    return sorted(name for name in names if not name.startswith("_"))


def interface(value, name):
    """One line for each public name, with its object."""
    if inspect.ismodule(value):
        for member in sorted(value.__all__):
            yield from interface(getattr(value, member), f"{name}.{member}")
    elif inspect.isclass(value):
        # Results and errors are made by the package, so their constructors are not public.
        made_by_users = not hasattr(value, "summary") and not issubclass(value, Exception)
        yield name + (signature(value) if made_by_users else ""), value
        for member in members(value):
            attribute = getattr(value, member, None)
            yield f"{name}.{member}" + (signature(attribute) if callable(attribute) else ""), attribute
    else:
        yield name + (signature(value) if callable(value) else ""), value


def test_names_and_signatures_are_as_pinned():
    assert [line for line, _ in interface(cd, "cd")] == PINNED.read_text(encoding="utf-8").splitlines()


def test_everything_public_is_documented():
    assert [line for line, value in interface(cd, "cd") if callable(value) and not inspect.getdoc(value)] == []


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line, _ in interface(cd, "cd")), encoding="utf-8")
