"""Plants from FMUs for Model Exchange, in FMI 2 and 3."""
