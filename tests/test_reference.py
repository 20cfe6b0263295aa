"""Every public name is in the API reference, with a docstring that covers its parameters."""

import inspect
import re
import runpy
from pathlib import Path

import pytest

import seqmc as sq

ROOT = Path(__file__).resolve().parents[1]
PUBLIC = {name: getattr(sq, name) for name in sq.__all__}
for prefix, module in list(PUBLIC.items()):
    if inspect.ismodule(module):
        del PUBLIC[prefix]
        PUBLIC |= {f"{prefix}.{name}": getattr(module, name) for name in module.__all__}


def section(docstring, title):
    found = re.search(rf"(?ms)^{title}\n-+\n(.*?)(?=^\w[\w ]*\n---|\Z)", docstring)
    return found[1] if found else ""


def faults(name, value):
    """Yield what a numpydoc docstring lacks, and what those of a class's own members lack."""
    docstring = inspect.getdoc(value)
    if not docstring or docstring.startswith(f"{name.rpartition('.')[2]}("):  # a dataclass's
        yield f"{name} has no docstring"
        return
    if inspect.isclass(value):
        for member, each in inspect.getmembers(value):
            source = getattr(each, "fget", None) or getattr(each, "func", each)
            is_ours = inspect.isroutine(source) and "seqmc" in str(
                getattr(source, "__module__", "")
            )
            if is_ours and not member.startswith("_"):
                yield from faults(f"{name}.{member}", each)
        # Users get such objects from a function, and never make them.
        is_given = "Get one from" in docstring or section(docstring, "Attributes")
        if issubclass(value, Exception) or (is_given and not section(docstring, "Parameters")):
            return
    if callable(value):
        signature = inspect.signature(value)
        heads = re.findall(r"^(\S.*?)(?: :.*)?$", section(docstring, "Parameters"), re.MULTILINE)
        documented = {word for head in heads for word in re.findall(r"\w+", head)}
        taken = {each for each in signature.parameters if each != "self" and each[0] != "_"}
        yield from (f"{name} does not describe {each}" for each in sorted(taken - documented))
        if not any(each.kind is each.VAR_KEYWORD for each in signature.parameters.values()):
            yield from (f"{name} does not take {each}" for each in sorted(documented - taken))
        gives = inspect.isroutine(value) and signature.return_annotation not in (None, "None")
        if gives and not section(docstring, "Returns") and not docstring.startswith("Return"):
            yield f"{name} does not say what it returns"


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring(name):
    assert list(faults(name, PUBLIC[name])) == []


def test_a_poor_docstring_is_noticed():
    def poor(a, b) -> int:
        """Add.

        Parameters
        ----------
        a, c : int
            Terms.
        """

    assert list(faults("f", poor)) == [
        "f does not describe b",
        "f does not take c",
        "f does not say what it returns",
    ]


@pytest.fixture(scope="module")
def site():
    pytest.importorskip("mkdocstrings", reason="the extra 'docs' is not installed")
    return runpy.run_path(str(ROOT / "tools" / "site_pages.py"))


def test_names_that_share_an_entry_are_parted(site):
    head, tail = "Do.\n\nParameters\n----------\n", "\nReturns\n-------\nx, y\n    Two."
    parted = site["ungroup"](f"{head}a, b : int\n    Terms.\n{tail}")
    assert parted == f"{head}a : int\n    Terms.\nb : int\n    Terms.\n{tail}"


def test_the_reference_has_each_public_name_once(site):
    pages = site["reference"]()
    shown = re.findall(r"heading: sq\.(\S+)", "".join(pages.values()))
    assert sorted(shown) == sorted(PUBLIC)


def test_marks_of_equations_are_dropped(site):
    assert site["unmark"]("It is::\n\n    x\n\n::\n\n    y") == "It is:\n\n    x\n\n\n\n    y"


def test_a_page_left_out_of_the_navigation_is_noticed(site, tmp_path):
    first, *rest = site["CONFIG"]["nav"]
    site["gather"](tmp_path, [first, *rest])
    with pytest.raises(LookupError, match=r"differ in \['index.md'\]"):
        site["gather"](tmp_path, rest)


def test_a_link_to_no_file_is_noticed(site, tmp_path):
    page = tmp_path / "page.md"
    page.write_text("[a](page.md#top) [b](#top) [c](https://a.example) `f[0](x)` [d](none.ipynb)")
    assert site["broken_links"](page) == ["none.ipynb"]


def test_the_notebooks_links_lead_to_files(site):
    notebooks = sorted(ROOT.glob("notebooks/*.ipynb"))
    assert notebooks
    assert [link for each in notebooks for link in site["broken_links"](each)] == []
