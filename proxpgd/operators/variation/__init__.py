"""Total variation on lines, images, grids and graphs."""
