"""Turns the visits of simulated customers into measures, whichever simulator produced them."""
