"""Running a method on one study, or on a grid of them."""
