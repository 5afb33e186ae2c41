"""Machine code from LLVM IR, through llvmlite. No C compiler is involved."""

import ctypes
import functools
import platform
import re
import threading

import llvmlite.binding as llvm

from ke.engines.fused import libm
from ke.engines.fused.codegen import VECTOR

compiling = threading.Lock()  # two threads that built one kernel would free each other's code


@functools.cache
def _host() -> tuple[llvm.Target, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.initialize_native_asmparser()
    if platform.system() == "Windows":  # elsewhere the interpreter has loaded libm already
        llvm.load_library_permanently("ucrtbase.dll")
    return llvm.Target.from_default_triple(), llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def has_fma() -> bool:
    return "+fma" in _host()[2].split(",") or platform.machine() in ("arm64", "aarch64")


def has_avx2() -> bool:
    return has_fma() and "+avx2" in _host()[2].split(",")


class Compiled:
    """One function in machine code, which lives as long as this object."""

    def __init__(self, ir: str, name: str, optimize: bool) -> None:
        target, cpu, features = _host()
        machine = target.create_target_machine(cpu=cpu, features=features, opt=int(optimize), jit=True)
        for function in re.findall(r"^declare .* @lanes\.(\w+)", ir, re.MULTILINE):
            library_function(function)
        # A context never frees its constants, so each function gets its own.
        self._context = llvm.create_context()
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(ir, self._context), machine)
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address(name)

    def __del__(self) -> None:
        if hasattr(self, "_engine"):
            self._engine.close()  # before its context


@functools.cache
def library_function(function: str) -> Compiled:
    compiled = Compiled(libm.library(function), f"lanes.{function}", optimize=True)
    llvm.add_symbol(f"lanes.{function}", compiled.address)
    return compiled


# For each block in [begin, end): run forward through its rows, keeping every carry, and then backward. The first row
# has the kernels of the start, whose carry is the first of `history`. A kernel is a program that begins with the
# address of its function, which gets that program, the scratch space and these buffers:
#     forward(parameters, row, carry, totals, next carry)      backward(parameters, row, carry, adjoints)
_SCAN = f"""
define void @scan(ptr %start, ptr %start_backward, ptr %step, ptr %step_backward, i64 %begin, i64 %end, ptr %offsets,
                  ptr %parameters, ptr %rows, i64 %row_size, ptr %history, i64 %carry_size,
                  ptr %totals, i64 %totals_size, ptr %adjoints, i64 %adjoints_size, ptr %scratch) {{
entry:
  %value_only = icmp eq ptr %step_backward, null
  br label %block
block:
  %b = phi i64 [%begin, %entry], [%b1, %block_done]
  %b1 = add i64 %b, 1
  %first_at = getelementptr i64, ptr %offsets, i64 %b
  %last_at = getelementptr i64, ptr %offsets, i64 %b1
  %first = load i64, ptr %first_at
  %last = load i64, ptr %last_at
  %total_slot = mul i64 %b, %totals_size
  %total = getelementptr {VECTOR}, ptr %totals, i64 %total_slot
  %adjoint_slot = mul i64 %b, %adjoints_size
  %adjoint = getelementptr {VECTOR}, ptr %adjoints, i64 %adjoint_slot
  br label %ahead
ahead:
  %t = phi i64 [%first, %block], [%t1, %ahead]
  %carry = phi ptr [%history, %block], [%next, %ahead]
  %forward = phi ptr [%start, %block], [%step, %ahead]
  %t1 = add i64 %t, 1
  %row_slot = mul i64 %t, %row_size
  %row = getelementptr {VECTOR}, ptr %rows, i64 %row_slot
  %next = getelementptr {VECTOR}, ptr %carry, i64 %carry_size
  %run_forward = load ptr, ptr %forward, align 4
  call void %run_forward(ptr %forward, ptr %scratch, ptr %parameters, ptr %row, ptr %carry, ptr %total, ptr %next)
  %more = icmp ne i64 %t1, %last
  br i1 %more, label %ahead, label %turn
turn:
  %row_back = sub i64 0, %row_size
  %carry_back = sub i64 0, %carry_size
  br i1 %value_only, label %block_done, label %back
back:
  %r = phi ptr [%row, %turn], [%r1, %back]
  %s = phi ptr [%carry, %turn], [%s1, %back]
  %earlier = icmp ne ptr %s, %history
  %backward = select i1 %earlier, ptr %step_backward, ptr %start_backward
  %run_backward = load ptr, ptr %backward, align 4
  call void %run_backward(ptr %backward, ptr %scratch, ptr %parameters, ptr %r, ptr %s, ptr %adjoint, ptr null)
  %r1 = getelementptr {VECTOR}, ptr %r, i64 %row_back
  %s1 = getelementptr {VECTOR}, ptr %s, i64 %carry_back
  br i1 %earlier, label %back, label %block_done
block_done:
  %again = icmp ult i64 %b1, %end
  br i1 %again, label %block, label %done
done:
  ret void
}}
"""
_scan = Compiled(_SCAN, "scan", optimize=True)
scan = ctypes.CFUNCTYPE(None, *[ctypes.c_size_t] * 17)(_scan.address)  # releases the GIL
