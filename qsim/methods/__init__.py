"""The interface that methods implement, and the registry that finds them."""
