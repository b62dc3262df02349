"""LLVM itself, through llvmlite: from IR to the machine code of this processor, and into memory."""

import ctypes
import functools
import os
import sys
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

#: Kernels come inlined and in vectors, so little is left to do before LLVM chooses instructions.
#: Its standard list of passes takes more than twice as long, and makes them no faster.
_PASSES = (
    *("simplify_cfg", "instruction_combine", "loop_rotate", "loop_unroll"),
    *("instruction_combine", "simplify_cfg"),
)


def setting(name: str) -> str:
    """The environment variable `SPIKING_<name>`, or else the one that Numba has for the purpose."""
    value = os.environ.get(f"SPIKING_{name}", os.environ.get(f"NUMBA_{name}", ""))
    return "" if value == "0" else value


class Processor(NamedTuple):
    """What machine code is made for, in LLVM's words, and by which version of it."""

    triple: str
    name: str
    features: str
    compiler: str


class Loaded(NamedTuple):
    """A kernel in memory. It stays there, with the routines that it calls, while this lives."""

    address: int
    call: Callable[[int], None]
    engine: Any
    callees: Mapping[str, "Loaded"]


@functools.cache
def _llvm() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.initialize_native_asmparser()
    if sys.platform == "win32":  # Elsewhere the process already has `sin` and its kin.
        llvm.load_library_permanently("ucrtbase.dll")
    return llvm


@functools.cache
def processor() -> Processor:
    """This one; or with `SPIKING_CPU_NAME=haswell`, say, an older one that it can stand in for."""
    llvm, name = _llvm(), setting("CPU_NAME")
    try:
        features = setting("CPU_FEATURES") if name else llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot ask every system. The name then implies the features.
        features = ""
    version = f"LLVM {llvm.llvm_version_info}"
    return Processor(llvm.get_process_triple(), name or llvm.get_host_cpu_name(), features, version)


def _target_machine() -> Any:
    triple, name, features, _ = processor()
    target = _llvm().Target.from_triple(triple)
    return target.create_target_machine(name, features, opt=3, codemodel="jitdefault", jit=True)


def assemble(ir: str) -> bytes:
    """The optimised machine code of a module, as an object file."""
    llvm, machine = _llvm(), _target_machine()
    module = llvm.parse_assembly(ir, llvm.create_context())
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    passes = llvm.create_new_module_pass_manager()
    for name in _PASSES:
        getattr(passes, f"add_{name}_pass")()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(3)))
    return machine.emit_object(module)


def load(object_file: bytes, callees: Mapping[str, Loaded]) -> Loaded:
    """Link an object file into this process, given the functions that it calls by their symbols."""
    llvm = _llvm()
    for symbol, callee in callees.items():
        llvm.add_symbol(symbol, callee.address)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(object_file))
    engine.finalize_object()
    address = engine.get_function_address("kernel")
    return Loaded(address, ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address), engine, callees)
