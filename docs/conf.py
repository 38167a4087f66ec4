"""The manual as a site: `make docs`. The pages stay plain Markdown, as GitHub shows it."""

import inspect
import posixpath
import re
import shutil
from pathlib import Path

import pydantic
from docutils import nodes
from latex2mathml.converter import convert

import mpsrixs

DOCS = Path(__file__).resolve().parent
ROOT = DOCS.parent
NOTEBOOKS = "examples/notebooks"

project = "mpsrixs"
release = mpsrixs.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc"]
source_suffix = {".rst": "restructuredtext", ".md": "myst-nb", ".myst": "myst-nb"}
highlight_language = "none"
smartquotes = False  # it would turn the primes of H' into quotation marks, and --flags into dashes
default_role = "code"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4

nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 600  # a first run compiles the kernels

add_module_names = False
autodoc_default_options = {"members": True}
autodoc_member_order = "groupwise"
autodoc_typehints = "none"  # the annotations name private types
autodoc_preserve_defaults = True

html_theme = "furo"
html_title = f"mpsrixs {release}"
html_math_renderer = "mathml"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_show_copyright = False
html_copy_source = False

# Bars and slashes get no space, plus-minus and tilde that of operators, and primes their full size.
TYPOGRAPHY = {
    r'<mo( stretchy="false")?>(&#x0007C;|&#x0002F;)': r'<mo\1 lspace="0" rspace="0">\2',
    r"<mi>(&#x000B1;)</mi>": r"<mo>\1</mo>",
    r"<m[io]>(~|&#x0007E;)</m[io]>": "<mo>&#x0223C;</mo>",
    r"<mi>(&#x02032;)</mi>": r'<mi class="prime">\1</mi>',
}


def in_site(text, folder):
    """Rewrite the links of a file in `folder` of the repository for its place in the site.

    Sphinx copies a file that is no page into the site, and warns if it is missing.
    """

    def moved(link):
        path = posixpath.normpath(posixpath.join(folder, link[1]))
        path = re.sub(rf"^{NOTEBOOKS}/(?=\w+\.ipynb$)", "docs/notebooks/", path)
        return "](/" + posixpath.relpath(path, "docs")

    return re.sub(r"\]\((?!https?:)([^)#\s]+)", moved, text)


def copy_notebooks(app, config):
    """Sphinx reads only below docs/, so the notebooks get copies there, which git ignores."""
    shutil.rmtree(DOCS / "notebooks", ignore_errors=True)
    (DOCS / "notebooks").mkdir()
    for path in (ROOT / NOTEBOOKS).glob("*.ipynb"):
        text = in_site(path.read_text(encoding="utf-8"), NOTEBOOKS)
        (DOCS / "notebooks" / path.name).write_text(text, encoding="utf-8")


def read_page(app, name, source):
    if name == "index":
        readme = (ROOT / "README.md").read_text(encoding="utf-8")
        source[0] = f"{in_site(readme, '.')}\n{source[0]}"
    elif (DOCS / f"{name}.md").exists():
        source[0] = in_site(source[0], "docs")


def skip_member(app, what, name, member, skip, options):
    """A job's table shows its keys only, and none of the methods that check them."""
    table = app.env.current_document.autodoc_class
    if what == "class" and is_table(getattr(mpsrixs, table, None)):
        return True
    return None


def is_table(thing):
    return inspect.isclass(thing) and issubclass(thing, pydantic.BaseModel)


def table_signature(app, what, name, thing, options, signature, returned):
    """Show the keys of a job's table, in place of **data."""
    if not is_table(thing):
        return None
    keys = [
        key if field.is_required() else f"{key}=..." for key, field in thing.model_fields.items()
    ]
    return f"(*, {', '.join(keys)})", None


def plain_docstring(app, what, name, thing, options, lines):
    """Docstrings are plain text: a bar or a star is no markup, and indented lines stay as typed."""
    done = []
    for line in lines:
        if not line.startswith(" "):
            line = re.sub(r"(`[^`]*`)|[|*]", lambda found: found[1] or "\\" + found[0], line)
        elif done and not done[-1]:
            done += ["::", ""]
        done.append(line)
    lines[:] = done


def write_mathml(translator, node):
    """Browsers draw MathML themselves, so the equations need no script and no network."""
    block = isinstance(node, nodes.math_block)
    # The pages spell out the thin space, since Markdown may take a backslash and comma for a comma.
    latex = node.astext().replace(r"\thinspace", r"\,")
    mathml = convert(latex, display="block" if block else "inline")
    for pattern, better in TYPOGRAPHY.items():
        mathml = re.sub(pattern, better, mathml)
    if unknown := re.findall(r"\\[A-Za-z]+", mathml):
        raise ValueError(f"{node.source} has LaTeX that MathML lacks: {', '.join(unknown)}")
    translator.body.append(f'<div class="math">{mathml}</div>' if block else mathml)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("config-inited", copy_notebooks)
    app.connect("source-read", read_page)
    app.connect("autodoc-skip-member", skip_member)
    app.connect("autodoc-process-docstring", plain_docstring)
    app.connect("autodoc-process-signature", table_signature)
