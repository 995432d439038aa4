"""The compiled engine: machine code for any plant, generated from its CasADi expressions."""
