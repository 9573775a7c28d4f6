"""The machinery of the marginal closure."""
