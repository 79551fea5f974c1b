"""MkDocs hooks, so that the pages can be plain Markdown with links into the repository.

The README becomes the home page, and each linked file outside `docs/` a page of its own. A list
item that only links a public name to its source becomes that name's docstring.
"""

import dataclasses
import pkgutil
import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File

DOCS = Path(__file__).parent

_PUBLIC_NAME = r"\[`(jaxrot\.[\w.]+)`\]\(\.\./(jaxrot/[\w/]+\.py)\)"
_OUTSIDE_LINK = r"(?<=\]\()\.\./([^)#]+)"


class Constructors(griffe.Extension):
    """Show the constructors that users call: those of dataclasses, which have no decorator here."""

    def on_class_members(self, *, cls, **_):
        cls.members.pop("__init__", None)
        if dataclasses.is_dataclass(pkgutil.resolve_name(cls.path)):
            decorator = griffe.ExprName("dataclasses.dataclass")
            cls.decorators.append(griffe.Decorator(decorator, lineno=None, endlineno=None))


def _page_of(path):
    return "index.md" if path == "README.md" else f"repository/{path.removesuffix('.md')}.md"


def _with_docstrings(markdown):
    entry = r"::: \1\n\nSource: [\2](../\2)\n"
    markdown = re.sub(rf"^- {_PUBLIC_NAME}$", entry, markdown, flags=re.M)
    return re.sub(_PUBLIC_NAME, r"[`\1`][\1]", markdown)


def _content_of(path):
    text = (DOCS.parent / path).read_text(encoding="utf-8")
    if path == "README.md":
        return re.sub(r'(?<=\]\()docs/|(?<=src=")docs/', "", text)
    return text if path.endswith(".md") else f"# {path}\n\n````{Path(path).suffix[1:]}\n{text}````"


def on_files(files, config):
    linked = {"README.md"}
    for page in files.documentation_pages():
        linked.update(re.findall(_OUTSIDE_LINK, _with_docstrings(page.content_string)))
    for path in sorted(linked):
        files.append(File.generated(config, _page_of(path), content=_content_of(path)))
    return files


def on_page_markdown(markdown, **_):
    return re.sub(_OUTSIDE_LINK, lambda link: _page_of(link[1]), _with_docstrings(markdown))
