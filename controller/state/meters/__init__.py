"""Which readings can be believed: of the grid, of each charger, and of each battery."""
