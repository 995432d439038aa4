"""The processor that the kernels are compiled for."""

from llvmlite import binding as llvm

llvm.initialize_native_target()
llvm.initialize_native_asmprinter()


def _features() -> str:
    """Where LLVM cannot tell them, as on some Arm systems, the processor's name alone picks the instructions."""
    try:
        return llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return ""


NAME, FEATURES = llvm.get_host_cpu_name(), _features()
#: Whether it has 32 registers of eight numbers each.
WIDE = "+avx512f" in FEATURES
#: Lanes in one vector.
WIDTH = 8 if WIDE else 4
#: Vectors that a loop can sum in registers, with some to spare for the terms.
ACCUMULATORS = 13
