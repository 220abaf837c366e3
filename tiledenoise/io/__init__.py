"""Images in files, with their axes and metadata."""
