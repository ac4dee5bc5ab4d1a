"""The site. Reference pages and copies of notebooks go to `generated/`."""

import inspect
import re
import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx import addnodes

import geomstats_prodmed as pm

project, release = "geomstats_prodmed", pm.__version__
extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc"]
default_role = "literal"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# The tests run the notebooks, and compare what they print with what is stored.
nb_execution_mode = "off"
autodoc_typehints = "none"
numpydoc_show_class_members = False
add_module_names = smartquotes = False
toc_object_entries_show_parents = "hide"

html_theme = "pydata_sphinx_theme"
html_title = f"{project} {release}"
html_show_copyright = html_show_sourcelink = False
html_sidebars = {"index": [], "start": []}
html_math_renderer = "mathml"
html_static_path, html_css_files = ["style"], ["site.css"]

DOCS = Path(__file__).parent
GENERATED = DOCS / "generated"
PUBLIC = {
    name: getattr(pm, name)
    for name in pm.__all__
    if name not in ("datasets", "plot")
}
for module in ("datasets", "plot"):
    PUBLIC |= {
        f"{module}.{n}": getattr(getattr(pm, module), n)
        for n in getattr(pm, module).__all__
    }

#: Members that the package's own layers call on each other.
INTERNAL = {
    "bound",
    "factor",
    "like",
    "like_rows",
    "points",
    "values",
    "restyled",
    "near_singularity",
}
INTERNAL |= {
    "fit_rows",
    "origin",
    "fitted_curve",
    "posed_equation",
    "difference_rows",
    "band_at",
    "warn",
    "fitted_product",
    "readout",
    "solved",
    "weighting_rule",
}


def reference_page(name: str, thing: object) -> str:
    """Return a public name's page, with only this package's members."""
    head = f"{name}\n{'=' * len(name)}\n\n"
    if not inspect.isclass(thing):
        return f"{head}.. autofunction:: {project}.{name}\n"
    ours = [
        vars(base)
        for base in thing.__mro__
        if base.__module__.startswith(project)
    ]
    names = {
        n for own in ours for n in own if not n.startswith(("_", "set_"))
    } - INTERNAL
    methods = sorted(
        n
        for n in names
        if inspect.isfunction(inspect.unwrap(getattr(thing, n)))
    )
    lines = [
        f".. autoclass:: {project}.{name}",
        *[f"   .. automethod:: {n}" for n in methods],
    ]
    return head + "\n\n".join(lines) + "\n"


def generate(app) -> None:
    """Write the pages that have no source of their own in this folder."""
    shutil.rmtree(GENERATED, ignore_errors=True)
    (GENERATED / "api").mkdir(parents=True)
    for name, thing in PUBLIC.items():
        (GENERATED / "api" / f"{name}.rst").write_text(
            reference_page(name, thing), "utf-8"
        )
    root = DOCS.parent
    for path in [
        *root.glob("tutorials/*.ipynb"),
        root / "CHANGELOG.md",
        root / "CONTRIBUTING.md",
    ]:
        text = re.sub(r"\]\((\.\./)?docs/", "](../", path.read_text("utf-8"))
        (GENERATED / path.name).write_text(text, "utf-8")


def link_notebooks(app, page: str, source: list[str]) -> None:
    """Point links that suit the repository at the copies."""
    source[0] = source[0].replace("](../tutorials/", "](generated/")


def escape_shapes(app, what, name, thing, options, lines: list[str]) -> None:
    """Keep the star in `shape=[n, *space.shape]` from opening an emphasis."""
    lines[:] = [re.sub(r"(?<=[\[ ])\*(?=\w)", r"\\*", line) for line in lines]


def link_names(app, tree) -> None:
    """Link each public name in code type to its page."""
    for node in list(tree.findall(nodes.literal)):
        name = node.astext().removeprefix("pm.").split("(")[0]
        if name in PUBLIC and not isinstance(
            node.parent, addnodes.pending_xref | nodes.reference
        ):
            target = {
                "refdomain": "py",
                "reftype": "obj",
                "reftarget": f"{project}.{name}",
            }
            node.replace_self(
                addnodes.pending_xref("", node.deepcopy(), **target)
            )


def write_formula(writer, node) -> None:
    """Write MathML, which browsers render without a script from the network."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    writer.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def setup(app) -> None:
    """Connect the above."""
    app.connect("builder-inited", generate)
    app.connect("source-read", link_notebooks)
    app.connect("autodoc-process-docstring", escape_shapes, priority=900)
    app.connect("doctree-read", link_names)
    app.add_html_math_renderer(
        "mathml", (write_formula, None), (write_formula, None)
    )
