"""Have Numba make machine code only for the functions that are called from outside.

Left alone, Numba optimises each function together with all that it calls, makes machine code of
the lot, and wraps it for Python. A function five calls deep is then compiled six times, and only
the last is ever run. Here a *callee*, a function as compiled code calls it, stops at LLVM's IR. An
*entry*, which Python or a C pointer calls, links its callees and is optimised once.
"""

from __future__ import annotations

import contextlib
import gc
import operator
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

from numba import types
from numba.core import codegen, compiler, registry, typing

from seqmc._progress import compile_notice

#: While an entry is compiled, what shows its progress. Numba's lock admits one thread at a time.
_notices: list[Callable[[str], None]] = []


@contextlib.contextmanager
def _compiling(name: str) -> Iterator[None]:
    """Show progress, and pause the garbage collector, which would search all of PyMC many times."""
    with contextlib.ExitStack() as stack:
        if not _notices:
            _notices.append(stack.enter_context(compile_notice()))
            stack.callback(_notices.clear)
            if gc.isenabled():
                stack.callback(gc.enable)
                gc.disable()
        _notices[0](name)
        yield


class _Library(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """Prune reference counts, which would keep loops from being vectorised.

        All else can wait for the passes over the entry's whole module.
        """
        module.data_layout = self._codegen._data_layout
        if any(function.name in ("NRT_incref", "NRT_decref") for function in module.functions):
            super()._optimize_functions(module)
            passes, builder = self._codegen._module_pass_manager(
                loop_vectorize=False, slp_vectorize=False, opt=0, cost="cheap"
            )
            passes.run(module, builder)


class _CalleeLibrary(_Library):
    """The IR of one function, and the list of the libraries that it calls."""

    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        """Return the function with its callees, for a caller that Numba compiles in its own way."""
        module = self._final_module.clone()
        _link(module, self._linking_libraries)
        for function in module.functions:
            if not function.is_declaration and function.linkage.name == "external":
                function.linkage = "linkonce_odr"
        return module


class _EntryLibrary(_Library):
    def finalize(self) -> None:
        module = self._final_module
        exported = {function.name for function in module.functions if not function.is_declaration}
        _link(module, self._linking_libraries)
        for function in module.functions:
            # LLVM may then change how a callee is called, and drops the checks of its status.
            # Numba's runtime, whose names are not mangled, must stay as its own passes know it.
            is_callee = function.name.startswith("_ZN") and function.name not in exported
            if is_callee and not function.is_declaration:
                function.linkage = "internal"
        passes, builder = self._codegen._module_pass_manager()
        passes.run(module, builder)
        module.verify()
        self._finalize_final_module()


def _link(module: Any, libraries: list[Any]) -> None:
    """Copy into a module all that it calls, directly or not, once each."""
    reached = list(dict.fromkeys(libraries))
    for library in reached:
        if isinstance(library, _CalleeLibrary):
            module.link_in(library._final_module, preserve=True)
            reached += [
                new for new in dict.fromkeys(library._linking_libraries) if new not in reached
            ]
    # These come last, as the linker takes from them only what is called already.
    for library in reached:
        if not isinstance(library, _CalleeLibrary):
            module.link_in(library._get_module_for_linking(), preserve=True)


class _Typing:
    """Numba's typing context, with a memory for arithmetic on numbers and for indexing.

    Type inference would otherwise try NumPy's array rules on every ``+``, in each of its rounds.
    """

    _known: ClassVar[dict[Any, Any]] = {}

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, func: Any, args: Any, kws: Any) -> Any:
        operation = getattr(func, "typing_key", func)
        if operation in (operator.getitem, operator.setitem):
            is_plain = isinstance(args[0], types.Array)
        else:
            is_operator = getattr(operation, "__module__", None) == "_operator"
            is_plain = is_operator and all(isinstance(arg, types.Number) for arg in args)
        if kws or not is_plain:
            return self._context.resolve_function_type(func, args, kws)
        key = (func, *args)
        if key not in self._known:
            self._known[key] = self._context.resolve_function_type(func, args, kws)
        return self._known[key]


class Pipeline(compiler.Compiler):
    """Numba's compiler, for an entry."""

    library_class: type[_Library] = _EntryLibrary

    def compile_extra(self, func: Any) -> Any:
        self.state.library = self.library_class(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        self.state.typingctx = _Typing(self.state.typingctx)
        with _compiling(func.__name__.lstrip("_")):
            result = super().compile_extra(func)
            self.state.library._ensure_finalized()
        return result


class _CalleePipeline(Pipeline):
    library_class = _CalleeLibrary


class Function(registry.CPUDispatcher):
    """A Numba function that is an entry for Python, and a callee for compiled code."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs, pipeline_class=Pipeline)
        self._callees: dict[tuple[types.Type, ...], Any] = {}

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Type a call from compiled code."""
        parameters, args = self.fold_argument_types(args, kws)
        # Otherwise each constant that is passed would compile the function once more.
        args = tuple(types.unliteral(arg) for arg in args)
        if args not in self._callees:
            self._callees[args] = self._compile_callee(args)
        signatures = [self._callees[args].signature]
        template = typing.make_concrete_template(self.__name__, self.__name__, signatures)
        return template, parameters, args, {}

    def get_overload(self, sig: Any) -> Any:
        """Return the key under which a call from compiled code finds its callee."""
        return self._callees[tuple(sig)].fndesc

    def _compile_callee(self, args: tuple[types.Type, ...]) -> Any:
        flags = compiler.Flags()
        self.targetdescr.options.parse_as_flags(flags, self.targetoptions)
        flags.no_compile = flags.no_cpython_wrapper = True
        contexts = self.typingctx, self.targetctx
        callee = compiler.compile_extra(
            *contexts, self.py_func, args, None, flags, {}, pipeline_class=_CalleePipeline
        )
        self.targetctx.insert_user_function(callee.fndesc, callee.fndesc, [callee.library])
        return callee
