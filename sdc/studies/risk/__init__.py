"""What uncertain parameters cost a steady-state design, and the design that is safest against them."""
