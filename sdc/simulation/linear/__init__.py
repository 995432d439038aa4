"""The linearised loop: its sampled model, its stability and its margins."""
