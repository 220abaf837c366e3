"""What scanners write."""
