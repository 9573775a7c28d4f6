"""The compiled part of the closure. `records` lays out its arrays, and `time_loop` is the entry."""
