"""A problem as the checker and the methods see it: its terms, and evaluations of it at points."""
