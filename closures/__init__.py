"""The built-in closures. They register through entry points, as any plug-in does."""
