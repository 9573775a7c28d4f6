"""What the moment closures share: the Gram-Charlier terms, and sampling."""
