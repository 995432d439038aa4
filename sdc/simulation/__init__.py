"""The closed loop, its engines and the controller protocol."""
