"""The closed loop, its engines and the controller protocol.

`linear` has the loop's stability and margins, `drawing` its random inputs, `settling` the settled start and
`statistics` the running sums. `engines` simulates it. The compiled engine builds one integration step as a CasADi
expression in `engines.compiled.schemes`, and `kernels.emit` turns that into LLVM code on vectors of runs. Numba's own
back end compiles it, so users need no C compiler.
"""
