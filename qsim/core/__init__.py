"""What every other folder stands on: errors, limits, files and compilation."""
