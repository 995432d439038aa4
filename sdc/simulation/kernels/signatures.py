"""The types of the kernels' arguments. Importing them compiles nothing."""

from numba import types

ROWS, NUMBERS, INDICES, TABLE = types.float64[:, ::1], types.float64[::1], types.int64[::1], types.int64[:, ::1]
COUNT = types.int64

#: function(program, work, runs), for the plant's `observe` and `advance`.
PLANT = types.void(INDICES, ROWS, COUNT)
#: move(constants, memory, measured, setpoints, inputs, wanted, runs) writes the new inputs to `wanted`.
MOVE = types.void(NUMBERS, ROWS, ROWS, ROWS, ROWS, ROWS, COUNT)
