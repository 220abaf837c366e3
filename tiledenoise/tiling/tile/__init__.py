"""What happens to one tile: padding, filtering and rounding."""
