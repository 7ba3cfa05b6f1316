"""The Sphinx site: the Markdown pages of this folder, and an API reference from the packages' docstrings."""

import inspect
import shutil
import typing
from pathlib import Path

from sphinx import addnodes

import discretization
import lowrank
import ocp

DOCS = Path(__file__).parent

project = "lowrank-ocp"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
templates_path = ["templates"]
exclude_patterns = ["templates"]
default_role = "code"
html_theme = "furo"
html_title = project

myst_heading_anchors = 3  # the pages link to headings as they would on a code host

napoleon_google_docstring = False
napoleon_use_ivar = True  # else a property that is also listed under Attributes is described twice
napoleon_use_rtype = False
autodoc_typehints = "none"  # the docstrings give the types, in words


def subclasses(base):
    for subclass in base.__subclasses__():
        yield subclass
        yield from subclasses(subclass)


def sections(package, described_elsewhere=()):
    """The names on a package's page, under their headings."""
    found = {"Functions": [], "Classes": [], "Errors and warnings": [], "Constants and type aliases": []}
    for name in package.__all__:
        value = getattr(package, name)
        if name in described_elsewhere or inspect.ismodule(value):
            continue
        if inspect.isfunction(value):
            heading = "Functions"
        elif not inspect.isclass(value):
            heading = "Constants and type aliases"
        elif issubclass(value, Exception):
            heading = "Errors and warnings"
        else:
            heading = "Classes"
        found[heading].append(name)
    return found


def results_of_solvers():
    """The subclasses of ``Result`` that solvers return. Nobody constructs them, so ``__all__`` leaves them out."""
    ours = [kind for kind in subclasses(lowrank.Result) if kind.__module__.startswith("lowrank.")]
    return sorted({f"{kind.__module__}.{kind.__name__}".removeprefix("lowrank.") for kind in ours})


autosummary_context = {
    "sections": {
        "lowrank": sections(lowrank) | {"Results of the solvers": results_of_solvers()},
        "lowrank.qtt": sections(lowrank.qtt),
        "ocp": sections(ocp),
        "discretization": sections(discretization, described_elsewhere=ocp.__all__),
    }
}

# autosummary writes a page for each name into this folder. The page of a name that has moved would fail the build.
shutil.rmtree(DOCS / "api", ignore_errors=True)


def skip_tuple_fields(app, what, name, member, skip, options):
    """The fields of a named tuple are described under the Attributes of its class."""
    if (getattr(member, "__doc__", None) or "").startswith("Alias for field number"):
        return True
    return None


def drop_borrowed_docstring(app, what, name, value, options, lines):
    """A constant or a type alias has no docstring of its own, and would show that of its type."""
    kind = typing.get_origin(value) or type(value)
    if what == "data" and value.__doc__ == kind.__doc__:
        lines.clear()


def unlink_folders(app, doctree):
    """A link to a file outside this folder becomes a download. A folder cannot, so its link becomes plain text."""
    for link in list(doctree.findall(addnodes.pending_xref)):
        if link["reftype"] == "myst" and (DOCS / link["reftarget"]).is_dir():
            link.replace_self(link.children)


def link_types_exactly(app, doctree):
    """Types are given in words, as in "array of shape (n,)". Sphinx would link each word to any name that ends so."""
    for link in doctree.findall(addnodes.pending_xref):
        link.attributes.pop("refspecific", None)


def setup(app):
    app.connect("autodoc-skip-member", skip_tuple_fields)
    app.connect("autodoc-process-docstring", drop_borrowed_docstring)
    app.connect("doctree-read", unlink_folders)
    app.connect("doctree-read", link_types_exactly)
