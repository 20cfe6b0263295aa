"""From IR text to the address of machine code, which stays loaded for the life of the process."""

from __future__ import annotations

import functools
import hashlib
import os
from collections.abc import Iterable
from typing import Any

import llvmlite.binding as llvm
from numba.core.compiler_lock import global_compiler_lock

from seqmc import _cache as cache
from seqmc.models._compiler.backends import externals

#: Part of every key. Change it when the same IR is to give other code.
_RECIPE = "1"
_loaded: dict[str, int] = {}


def _processor() -> tuple[str, str]:
    """Return the name and features of the processor to compile for."""
    choice = os.environ.get("SEQMC_CPU") or "host"
    if choice not in ("host", "generic"):
        raise ValueError(f"SEQMC_CPU must be 'host' or 'generic', not {choice!r}.")
    return _host() if choice == "host" else ("generic", "")


@functools.cache
def _host() -> tuple[str, str]:
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return "generic", ""


def _new_machine(cpu: str, features: str) -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    # The large code model, the default for a JIT, lets code and constants lie anywhere in memory.
    reloc = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(cpu, features, opt=2, reloc=reloc, jit=True)


_machine = functools.cache(_new_machine)


@functools.cache
def _engine() -> Any:
    """Return the linker. It owns the loaded code, and the target machine that it is given."""
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _new_machine("generic", ""))
    # Never freed, since a thread may still be inside a kernel while the interpreter shuts down.
    engine.close = lambda: None
    return engine


def build(text: str, machine: Any) -> bytes:
    """Compile IR text to object code for a target machine.

    The text is already vectorised and free of repeated work, so it needs few of LLVM's passes.
    """
    with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        module.triple = machine.triple
        module.data_layout = str(machine.target_data)
        module.verify()
        options = llvm.create_pipeline_tuning_options()
        with (
            llvm.create_pass_builder(machine, options) as builder,
            llvm.create_new_module_pass_manager() as passes,
        ):
            passes.add_always_inliner_pass()
            passes.add_sroa_pass()
            passes.add_simplify_cfg_pass()
            passes.run(module, builder)
        return bytes(machine.emit_object(module))


def load(text: str, entry: str, symbols: Iterable[str]) -> int:
    """Return the address of the function ``entry``, compiling the text only if no cache has it.

    ``symbols`` are the names from `externals` that the text calls.
    """
    # LLVM's global state is shared with Numba, which may be compiling in another thread.
    with global_compiler_lock:
        processor = _processor()
        parts = (_RECIPE, str(llvm.llvm_version_info), llvm.get_process_triple(), *processor, text)
        key = hashlib.sha256("\n".join(parts).encode()).hexdigest()
        if key in _loaded:
            cache.statistics.from_memory += 1
            return _loaded[key]
        for symbol in symbols:
            address = externals.address(symbol)
            if not address:
                raise RuntimeError(f"the C function {symbol} was not found in this process")
            llvm.add_symbol(symbol, address)
        name = f"{entry}_{key}"
        code = cache.read(key)
        if code is None:
            code = build(text.replace(f"@{entry}(", f"@{name}("), _machine(*processor))
            cache.write(key, code)
            cache.statistics.compiled += 1
        else:
            cache.statistics.from_disk += 1
        _loaded[key] = _link(code, name)
        return _loaded[key]


def _link(code: bytes, name: str) -> int:
    engine = _engine()
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    address: int = engine.get_function_address(name)
    if not address:
        raise RuntimeError("LLVM could not link a kernel")
    return address


def with_data(function: int, data: int) -> int:
    """Return the address of a kernel that calls ``function`` with ``data`` as a last argument."""
    name, args = f"seqmc_bound_{function}_{data}", "ptr %a, i64 %b, i64 %c, i64 %d"
    target, last = (f"inttoptr (i64 {address} to ptr)" for address in (function, data))
    body = f"%r = call i32 {target}({args}, ptr {last})\nret i32 %r"
    with global_compiler_lock:
        if name not in _loaded:
            text = f"define i32 @{name}({args}) nounwind {{\n{body}\n}}"
            _loaded[name] = _link(build(text, _machine(*_processor())), name)
        return _loaded[name]
