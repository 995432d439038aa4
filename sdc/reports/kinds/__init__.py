"""What each kind of study adds to its report: one module for each, named after the kind."""
