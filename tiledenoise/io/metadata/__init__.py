"""Metadata that several formats share."""
