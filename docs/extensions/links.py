"""Links that plain Markdown and docstrings cannot hold, and a check of all links in the built site."""

import re
import subprocess
from html import escape
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote, urlsplit

from docutils import nodes
from reference import NAMES
from sphinx import addnodes
from sphinx.util import logging

ROOT = Path(__file__).resolve().parents[2]
_shown: set[Path] = set()  # the files and folders outside docs/ that pages link to


def link_docstring(app, what, name, obj, options, lines):
    """A docstring names a page of the manual as docs/PAGE.md or docs/PAGE.md#HEADING."""
    for index, line in enumerate(lines):
        line = re.sub(r"\bdocs/([\w-]+\.md(?:#[\w-]+)?)", r":page:`\1`", line)
        lines[index] = re.sub(r"\bCollective\.", ":page:`python.md#running-under-mpi Collective`.", line)


def page_role(name, rawtext, text, *unused):
    target, _, title = text.partition(" ")
    page, _, heading = target.partition(".md")
    where = {"refdomain": "doc", "reftype": "myst", "reftarget": page, "reftargetid": heading[1:] or None}
    return [addnodes.pending_xref("", nodes.inline("", title), refexplicit=bool(title), **where)], []


def add_sidebar(app, docname, source):
    """Each list of pages in index.md becomes a group in the sidebar."""
    if docname == "index":
        for section in source[0].split("\n## ")[1:]:
            pages = "\n".join(re.findall(r"^- \[.*?]\((.*?)\.md\)", section, re.MULTILINE))
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {section.splitlines()[0]}\n\n{pages}\n```\n"


def link_names(app, doctree):
    """`hpclr.lqr` and `LowRank` lead to their pages. A bare `lqr` may be a command, so it does only in python.md."""
    if app.env.docname.startswith("reference/"):
        return
    for node in list(doctree.findall(nodes.literal)):
        found = re.fullmatch(r"(hpclr\.)?(\w+)(\(.*\))?", node.astext())
        if not (found and found[2] in NAMES and isinstance(node.parent, nodes.paragraph)):
            continue
        if found[1] or found[2][0].isupper() or app.env.docname == "python":
            link = nodes.reference("", "", node.deepcopy(), internal=True, refuri=f"reference/{found[2]}.html")
            node.replace_self(link)


def link_repository(app, doctree):
    """A link that leaves docs/ leads to a page that shows the file, or lists the folder."""
    for node in [*doctree.findall(addnodes.download_reference), *doctree.findall(addnodes.pending_xref)]:
        target = node["reftarget"].partition("#")[0] + ".md" * (node.get("refdomain") == "doc")
        path = Path(app.srcdir, target).resolve()
        if path.is_relative_to(ROOT) and not path.is_relative_to(app.srcdir) and path.exists():
            _shown.update([path, *(_files_in(path) if path.is_dir() else ())])
            node.replace_self(nodes.reference("", "", *node[0].children, internal=True, refuri=f"{_page(path)}.html"))


def _files_in(folder):
    listed = subprocess.run(["git", "ls-files"], cwd=folder, capture_output=True, text=True).stdout.splitlines()
    return [folder / name for name in listed] or sorted(path for path in folder.iterdir() if path.is_file())


def _page(path):
    return "repository/" + "--".join(path.relative_to(ROOT).parts)


def repository_pages(app):
    for path in _shown:
        title = escape(str(path.relative_to(ROOT)))
        if path.is_dir():
            links = (f'<a href="../{_page(file)}.html">{file.relative_to(path)}</a>' for file in _files_in(path))
            body = "<ul>" + "".join(f"<li>{link}</li>" for link in links) + "</ul>"
        else:
            language = {".py": "python", ".sh": "sh", ".sbatch": "sh", ".yml": "yaml"}.get(path.suffix, "text")
            body = app.builder.highlighter.highlight_block(path.read_text("utf-8", "replace"), language, force=True)
        yield _page(path), {"title": title, "body": f"<h1>{title}</h1>{body}"}, "page.html"


class _Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.anchors, self.targets = {"", "top"}, []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        for key, value in attributes:
            if key == "id":
                self.anchors.add(value)
            elif key in ("href", "src"):
                self.targets.append((tag, value))


def check_site(app, exception):
    """Every link within the site must have its file and its anchor, and a page may load nothing from elsewhere."""
    if exception or app.builder.name != "html":
        return
    pages = {path.resolve(): _Page(path) for path in Path(app.outdir).rglob("*.html")}

    def is_sound(path, tag, target):
        url = urlsplit(target)
        if url.scheme or url.netloc:
            return tag == "a"
        file = (path.parent / unquote(url.path)).resolve() if url.path else path
        return unquote(url.fragment) in pages[file].anchors if file in pages else file.is_file()

    for path, page in pages.items():
        for tag, target in page.targets:
            if not is_sound(path, tag, target):
                logging.getLogger(__name__).error(f"dead link in {path}: {target}")
                app.statuscode = 1


def setup(app):
    app.add_role("page", page_role)
    app.connect("autodoc-process-docstring", link_docstring)
    app.connect("source-read", add_sidebar)
    app.connect("doctree-read", link_names)
    app.connect("doctree-read", link_repository, priority=400)  # before Sphinx copies the files as downloads
    app.connect("html-collect-pages", repository_pages)
    app.connect("build-finished", check_site)
