"""Sphinx's settings. The source folder is the whole checkout, since pages link outside `docs/`."""

import inspect
import re

from deficithawk import __version__, upper_limit

project = "deficithawk"
author = "The deficithawk developers"
release = __version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_click",
    "sphinx_copybutton",
]
root_doc = "docs/index"
include_patterns = [
    "README.md",
    "CONTRIBUTING.md",
    "docs/**",
    "examples/README.md",
    "benchmarks/**/README.md",
]
exclude_patterns = [".*", "**/.*", "build", "output"]

myst_heading_anchors = 4
# The pages quote options such as --band, which must not turn into dashes.
smartquotes = False
default_role = "literal"

autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"deficithawk {release}"
html_show_copyright = False
html_copy_source = False
html_static_path = ["manual.css"]
html_css_files = ["manual.css"]
html_extra_path = ["index.html"]


def add_navigation(app, page, source):
    """Make the sidebar from the index's tables, so that the index stays plain Markdown."""
    if page != root_doc:
        return
    for section in source[0].split("\n## ")[1:]:
        rows = re.findall(r"^\| \[(.*?)\]\((.*?)\.(?:md|rst)\)", section, re.MULTILINE)
        if rows:
            entries = "".join(f"{title} <{target}>\n" for title, target in rows)
            caption = section.partition("\n")[0]
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}```\n"


def shared_keywords(function):
    """Its keywords that stand for an analysis's keys, as a pattern. They default to `...`."""
    own, common = (inspect.signature(each).parameters for each in (function, upper_limit))
    names = (name for name in own if repr(own[name].default) == "...")
    return "|".join(name for name in names if name in common)


def shorten_signature(app, what, name, function, options, signature, returns):
    if signature and "=..." in signature:
        own = re.sub(rf"\b({shared_keywords(function)})=\.\.\., ", "", signature[:-1] + ", ")
        return own.removesuffix("*, ") + "**options)", returns


def describe_keywords_once(app, what, name, function, options, lines):
    """Twenty functions share forty keywords, which would otherwise fill the page."""
    if function is upper_limit or "Other Parameters" not in lines:
        return
    entry = rf"^({shared_keywords(function)}) : .*\n(    .*\n)+"
    text = re.sub(entry, "", "\n".join(lines), flags=re.MULTILINE)
    reference = "**options\n    The keys of an analysis, as described for :func:`upper_limit`.\n"
    text = text.replace("\nReturns\n---", f"{reference}\nReturns\n---")
    lines[:] = re.sub(r"Other Parameters\n.*?(?=Examples\n)", "", text, flags=re.DOTALL).split("\n")


def setup(app):
    app.connect("source-read", add_navigation)
    app.connect("autodoc-process-signature", shorten_signature)
    # Before napoleon, which rewrites the sections.
    app.connect("autodoc-process-docstring", describe_keywords_once, priority=400)
