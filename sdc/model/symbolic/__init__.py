"""Tools for CasADi's expressions and functions."""
