"""Gather the pages of the site for Zensical: docs/, the README, the notebooks and the reference.

The reference is made from the lists of public names, so it cannot miss one.
"""

import ast
import re
import shutil
from pathlib import Path

import griffe
import yaml

ROOT = Path(__file__).resolve().parents[1]
CONFIG = yaml.safe_load((ROOT / "mkdocs.yml").read_text(encoding="utf-8"))

#: The topics of the top-level names: page, title, and a pattern for the module that defines a
#: name. A name goes to the last topic that matches.
TOPICS = [
    ("declaring", "Declaring models", r"^models\."),
    ("sampling", "Sampling", r"^inference\.|^_progress$"),
    ("evaluation", "Comparing and checking", r"^evaluation\."),
    ("maximum", "Maximum likelihood", r"\._maximum\."),
    ("plots", "Plots", r"plots?$"),
    ("files", "Files", r"^io\.|\.files$"),
    ("dipoles", "MEG and EEG", r"\._dipoles\."),
    ("bold", "fMRI", r"\._bold(_draft)?\."),
    ("errors", "Errors and warnings", r"^_errors$"),
]
#: The public modules, and the files that list their names.
MODULES = {
    "models": "models/__init__.pyi",
    "metrics": "evaluation/metrics.py",
    "baselines": "evaluation/baselines/__init__.py",
}


def public_names(path):
    """Return the names of a stub, or those in ``__all__``, each with the module it comes from."""
    statements = ast.parse((ROOT / "seqmc" / path).read_text(encoding="utf-8")).body
    for node in statements:
        if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "__all__":
            return dict.fromkeys(ast.literal_eval(node.value), "")
    imports = [node for node in statements if isinstance(node, ast.ImportFrom)]
    return {alias.name: node.module or "" for node in imports for alias in node.names}


def reference():
    """Return the Markdown of each page of the reference, by its path."""
    entries = {page: [] for page, *_ in TOPICS}
    for name, module in public_names("__init__.pyi").items():
        if name not in MODULES:
            pages = [page for page, _, pattern in TOPICS if re.search(pattern, module)]
            if not pages:
                raise LookupError(f"No topic in {__file__} takes seqmc.{name}, from {module!r}.")
            entries[pages[-1]].append((name, f"seqmc.{name}"))
    titles = {page: title for page, title, _ in TOPICS}
    for module, path in MODULES.items():
        source = path.removesuffix("i").removesuffix(".py").removesuffix("/__init__")
        titles[module] = f"sq.{module}"
        entries[module] = [
            (f"{module}.{name}", f"seqmc.{source.replace('/', '.')}.{name}")
            for name in public_names(path)
        ]
    return {
        f"api/{page}.md": "\n".join([f"# {title}\n", *map(_entry, sorted(entries[page]))])
        for page, title in titles.items()
    }


def _entry(names):
    shown, target = names
    return f"::: {target}\n    options:\n      heading: sq.{shown}\n      toc_label: {shown}\n"


def ungroup(docstring):
    """Give an entry of its own to each name of an entry such as ``mean, sd : float``."""

    def split(entry):
        return "".join(name + entry[2] for name in entry[1].split(", "))

    def within(section):
        return re.sub(r"(?m)^(\w+(?:, \**\w+)+)((?: :.*)?\n(?:    .*\n)+)", split, section[0])

    section = r"(?ms)^Parameters\n-+\n.*?(?=^\w[\w ]*\n---|\Z)"
    return re.sub(section, within, docstring + "\n").removesuffix("\n")


def unmark(docstring):
    """Drop the marks with which docstrings, being reStructuredText, open a block of equations."""
    return re.sub(r"(?m)::$", ":", re.sub(r"(?m)^ *::$", "", docstring))


class Docstrings(griffe.Extension):
    """Griffe would show the first name's type and default for all the names of an entry."""

    def on_instance(self, *, obj, **_):
        """Rewrite a docstring before it is parsed."""
        if obj.docstring:
            obj.docstring.value = unmark(ungroup(obj.docstring.value))


def listed(nav):
    """Yield the pages of a navigation."""
    if isinstance(nav, str):
        yield nav
    else:
        for entry in nav.values() if isinstance(nav, dict) else nav:
            yield from listed(entry)


def broken_links(page):
    """Return the relative links that lead to no file. Zensical checks only pages and pictures."""
    prose = re.sub(r"(?s)```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"))
    links = re.findall(r"\]\(([^):#]+)[#)]", prose)
    return [link for link in links if not (page.parent / link).is_file()]


def gather(folder, nav):
    """Fill a folder with the pages, and make the checks that Zensical does not."""
    shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(ROOT / "docs", folder)
    for name in ("notebooks", "api"):
        (folder / name).mkdir()
    for notebook in ROOT.glob("notebooks/*.ipynb"):
        shutil.copy(notebook, folder / "notebooks")
    shutil.copy(ROOT / "notebooks/README.md", folder / "notebooks")
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    for page, text in {"index.md": readme.replace("](docs/", "]("), **reference()}.items():
        (folder / page).write_text(text, encoding="utf-8")
    pages = {path.relative_to(folder).as_posix() for path in folder.rglob("*.md")}
    if odd := pages ^ set(listed(nav)):
        raise LookupError(f"The pages and the nav of mkdocs.yml differ in {sorted(odd)}.")
    for page in sorted(pages):
        if links := broken_links(folder / page):
            raise LookupError(f"{page} links to {links}, where there is no file.")


if __name__ == "__main__":
    gather(ROOT / CONFIG["docs_dir"], CONFIG["nav"])
