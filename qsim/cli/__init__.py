"""The command line, one file a command. Commands import heavy libraries only when run."""
