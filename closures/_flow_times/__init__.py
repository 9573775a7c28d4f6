"""Parts of the Glassey-Seshadri closure: fit a distribution, serve one customer, refit."""
