"""What simulates a closed loop. Studies see `base.Engine` and `selection.engine_named`, and nothing else here."""
