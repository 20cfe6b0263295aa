import types

from seqmc import _jit
from seqmc._jit_cache import fingerprint


def build(constant=2, step="+ 1", remark=""):
    """Make a function whose result comes from a callee and a constant in another module."""
    other, own = types.ModuleType("seqmc.other"), types.ModuleType("seqmc.own")
    other.jit = own.jit = _jit.jit
    exec(f"SIZE = {constant}\n@jit()\ndef callee(x):\n    return x {step}", vars(other))
    own.other = other
    source = f"@jit()\ndef caller(x):\n    'Doc{remark}'\n    return other.callee(x) * other.SIZE"
    exec(source, vars(own))
    return own.caller


def test_a_change_in_another_file_is_never_served_stale(tmp_path, monkeypatch):
    monkeypatch.setenv("SEQMC_CACHE_DIR", str(tmp_path))
    assert [build()(3), build(constant=5)(3), build(step="- 1")(3)] == [8, 20, 4]
    again = build(remark=" reworded")
    assert again(3) == 8
    assert sum(again.stats.cache_hits.values()) == 1
    assert fingerprint(again.py_func) == fingerprint(build().py_func)


def test_a_damaged_or_unwritable_cache_does_no_harm(tmp_path, monkeypatch):
    monkeypatch.setenv("SEQMC_CACHE_DIR", str(tmp_path))
    build()(3)
    entries = list(tmp_path.rglob("*.bin"))
    assert entries
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:-50])
    assert build()(3) == 8
    monkeypatch.setenv("SEQMC_CACHE_DIR", str(entries[0]))
    assert build()(3) == 8
