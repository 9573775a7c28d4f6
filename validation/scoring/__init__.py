"""From answers to scores: each series, each closure, and each family of cases."""
