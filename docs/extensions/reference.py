"""Writes a page into docs/reference for each public name. The tests import this module, so it does without Sphinx."""

import functools
import inspect
from pathlib import Path

import hpclr

NAMES = [name for name in hpclr.__all__ if name != "__version__"]
# Users get these classes from hpclr, and never call their constructors.
RETURNED = {
    *("Solution", "ControlSolution", "FilterSolution", "ReducedModel", "Controller", "ClosedLoop", "Estimate", "Block"),
    *("Error", "InputError", "ConvergenceError", "Interrupted", "AccuracyWarning"),
}
# Only hpclr itself calls these.
INTERNAL = {"bind", "form", "start", "stored", "team", "has_transpose", "shifted_solve"}
FOOTER = "The examples assume ``import hpclr`` and ``import numpy as np``."


def members(name):
    """The documented methods and properties that a class offers to users, by name, with the inherited ones last."""
    public, found = getattr(hpclr, name), {}
    for owner in public.__mro__ if inspect.isclass(public) else ():
        if owner.__module__.startswith("hpclr."):
            found |= {key: getattr(public, key, None) for key in vars(owner) if key == "__call__" or key[0] != "_"}
    return {
        key: member
        for key, member in found.items()
        if key not in INTERNAL and (inspect.isroutine(member) or is_property(member)) and member.__doc__
    }


def is_property(member):
    return isinstance(member, property | functools.cached_property)


def page(name):
    public = getattr(hpclr, name)
    kind = "function" if inspect.isroutine(public) else "exception" if issubclass(public, Exception) else "class"
    lines = [name, "=" * len(name), "", ".. currentmodule:: hpclr", ""]
    lines += [f".. auto{kind}:: {name}{'()' * (name in RETURNED)}", ""]
    for key, member in sorted(members(name).items(), key=lambda item: item[0] != "gain"):
        lines += [f"   .. auto{'property' if is_property(member) else 'method'}:: {key}", ""]
    return "\n".join([*lines, FOOTER, ""])


def write_pages(app):
    folder = Path(app.srcdir, "reference")
    folder.mkdir(exist_ok=True)
    for old in folder.glob("*.rst"):
        old.unlink()
    for name in NAMES:
        (folder / f"{name}.rst").write_text(page(name), encoding="utf-8")


def list_pages(app, docname, source):
    """The pages go below python.md in the sidebar."""
    if docname == "python":
        entries = "".join(f"reference/{name}\n" for name in sorted(NAMES, key=str.lower))
        source[0] += f"\n```{{toctree}}\n:hidden:\n\n{entries}```\n"


def set_dashes(app, page, template, context, doctree):
    """Sphinx leaves the dash after a parameter to its smart quotes, which are off."""
    if page.startswith("reference/"):
        context["body"] = context["body"].replace(" -- ", " – ")


def setup(app):
    app.connect("html-page-context", set_dashes)
    app.connect("builder-inited", write_pages)
    app.connect("source-read", list_pages)
