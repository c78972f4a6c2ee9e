"""Linear maps and Hessians. Private: they know no operator, loss or solver."""
