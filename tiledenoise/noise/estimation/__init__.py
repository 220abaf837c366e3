"""Measuring an image's noise in sample blocks."""
