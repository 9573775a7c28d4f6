"""Checks that a closure follows the plug-in interface and does what it declares."""
