"""The one place for Numba's options and for the cache of compiled code."""

from __future__ import annotations

import gc
import hashlib
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event, types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.extending import intrinsic, register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

_CONFIG: Any = numba.config
_OPTIONS: dict[str, Any] = {
    # "contract" only fuses a multiply with an add. The other flags would let the compiler assume
    # that nothing is NaN or infinite, and the kernels test for both.
    "fastmath": {"contract"},
    "error_model": "numpy",
    "_nrt": False,  # kernels work in memory that Python allocated: no reference counts
    "no_rewrites": True,
}


def _cache_folder() -> str | None:
    """Return the first writable place for compiled code, named after the kernels' source.

    Numba notices a change only in the file that defines a function, not in the files it calls
    into; a folder for each state of the source keeps stale code from ever being loaded.
    """
    here = Path(__file__).parent
    source = b"".join(path.read_bytes() for path in sorted(here.glob("*.py")))
    name = "marss-" + hashlib.sha256(source).hexdigest()[:16]
    personal = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    roots = [_CONFIG.CACHE_DIR, here / "__pycache__", personal, os.path.expanduser("~/.cache")]
    for root in filter(None, roots):
        folder = os.path.join(root, name)
        try:
            os.makedirs(folder, exist_ok=True)
        except OSError:
            continue
        if os.access(folder, os.W_OK):
            return folder
    return None


_CACHE = _cache_folder()


class _Compiling(event.Listener):
    """Say why the first fit is slow, and pause the garbage collector, which slows it further."""

    announced = False
    paused: Any = None  # the dispatcher whose compilation the pause is for

    def on_start(self, compiling: Any) -> None:
        dispatcher = compiling.data["dispatcher"]
        module = getattr(dispatcher.py_func, "__module__", None) or ""
        if module.startswith("marss.kernels.") and gc.isenabled():
            self.paused = dispatcher
            gc.disable()
        if module == "marss.kernels.likelihood" and not self.announced:
            self.announced = True
            when = "This happens once."
            if _CACHE is None:
                when = "Set NUMBA_CACHE_DIR to a writable folder so that this happens only once."
            print(f"marss: compiling for this machine. {when}", file=sys.stderr, flush=True)

    def on_end(self, compiling: Any) -> None:
        if compiling.data["dispatcher"] is self.paused:
            self.paused = None
            gc.enable()


event.register("numba:compile", _Compiling())


def kernel(function: Function) -> Function:
    """Compile a function that Python calls: cached, releasing the GIL, unable to allocate."""
    theirs = _CONFIG.CACHE_DIR
    _CONFIG.CACHE_DIR = _CACHE or theirs  # read once, when the function is decorated
    try:
        return numba.njit(cache=_CACHE is not None, nogil=True, **_OPTIONS)(function)
    finally:
        _CONFIG.CACHE_DIR = theirs


class _Routine(CPUDispatcher):
    """Compiled once, rather than once more for each constant that is passed to it."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        return super().get_call_template(tuple(map(types.unliteral, args)), kws)

    def compile(self, sig: Any) -> Any:
        """Optimise only lightly, since each kernel optimises all that it calls again."""
        with global_compiler_lock:
            usual = _CONFIG.OPT, _CONFIG.LOOP_VECTORIZE
            _CONFIG.OPT, _CONFIG.LOOP_VECTORIZE = type(_CONFIG.OPT)(1), 0
            try:
                return super().compile(sig)
            finally:
                _CONFIG.OPT, _CONFIG.LOOP_VECTORIZE = usual

    def __call__(self, *args: Any) -> Any:
        raise TypeError(f"{self.py_func.__name__} can be called only from a kernel")


def routine(function: Function, *, inlined: bool = False) -> Function:
    """Compile a function that only kernels call."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": inlined}
    return cast(
        Function, _Routine(function, targetoptions={"nopython": True, **_OPTIONS, **options})
    )


def inline(function: Function) -> Function:
    """Compile a few lines that only kernels call, and paste them into each caller."""
    return routine(function, inlined=True)


def instruction(function: Callable[..., Any]) -> Any:
    """Define a kernel operation by the LLVM code that it emits; see Numba's `intrinsic`."""
    return intrinsic(function)


def also_in_kernels(function: Function) -> Function:
    """Leave a function as plain Python, and let kernels call it too."""
    return register_jitable(**_OPTIONS)(function)
