"""Getting the answers: the closures in a child process, and the reference."""
