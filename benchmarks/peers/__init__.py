"""The other simulators, each driven as its own documentation advises. One file a peer."""
