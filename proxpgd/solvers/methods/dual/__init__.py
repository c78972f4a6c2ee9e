"""A strictly convex separable function under linear constraints, solved in its dual."""
