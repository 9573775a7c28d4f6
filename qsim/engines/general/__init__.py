"""What the two general engines, `events` and `simpy`, share: random draws, and running a block."""
