"""Problems that are flat arrays, which one kernel solves and checks."""
