"""Many files on one set of workers, and the configs that describe them."""
