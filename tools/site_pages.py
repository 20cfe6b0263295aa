"""MkDocs hooks for the pages that are not in docs/: the README, the notebooks and the reference.

The reference is made from the lists of public names, so it cannot miss one.
"""

import ast
import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]

#: The topics of the top-level names, in the order shown: page, title, and a pattern for the module
#: that defines a name. A name goes to the last topic that matches.
TOPICS = [
    ("declaring", "Declaring models", r"^models\."),
    ("sampling", "Sampling", r"^inference\."),
    ("evaluation", "Comparing and checking", r"^evaluation\."),
    ("plots", "Plots", r"plots$"),
    ("files", "Files", r"^io\."),
    ("dipoles", "MEG and EEG", r"\._dipoles\.|\._evoked$"),
    ("bold", "fMRI", r"\._bold\.|\._events$"),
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
    """Return the title and the Markdown of each page of the reference, by its path."""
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
        f"api/{page}.md": (title, "\n".join([f"# {title}\n", *map(_entry, sorted(entries[page]))]))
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


class Ungroup(griffe.Extension):
    """Griffe would show the first name's type and default for all the names of an entry."""

    def on_instance(self, *, obj, **_):
        """Rewrite a docstring before it is parsed."""
        if obj.docstring:
            obj.docstring.value = ungroup(obj.docstring.value)


def on_config(config):
    """Add the reference to the navigation."""
    config.nav.append({"API reference": [{title: uri} for uri, (title, _) in reference().items()]})


def on_files(files, config):
    """Add the pages."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    for path in [ROOT / "notebooks" / "README.md", *ROOT.glob("notebooks/*.ipynb")]:
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))
    for uri, (_, text) in reference().items():
        files.append(File.generated(config, uri, content=text))


def on_page_content(html, **_):
    """Drop the marks with which docstrings, being reStructuredText, open a block of equations."""
    return html.replace("<p>::</p>", "").replace("::</p>", ":</p>")
