"""What lets a run that was stopped go on: its folder, its lock and its checkpoints."""
