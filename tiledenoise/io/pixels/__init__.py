"""Plumbing between stored bytes and arrays, for every format."""
