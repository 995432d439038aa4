"""Making and keeping machine code that works on a vector of runs. Engines and controllers build on it."""
