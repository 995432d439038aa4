"""The processor that the kernels are compiled for."""

from llvmlite import binding as llvm

llvm.initialize_native_target()
llvm.initialize_native_asmprinter()

NAME, FEATURES = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
#: Whether it has 32 registers of eight numbers each.
WIDE = "+avx512f" in FEATURES
#: Lanes in one vector.
WIDTH = 8 if WIDE else 4
#: Vectors that a loop can sum in registers, with some to spare for the terms.
ACCUMULATORS = 13
