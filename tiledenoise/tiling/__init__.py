"""The engine: plan a grid, run the global steps, and filter tile by tile."""
