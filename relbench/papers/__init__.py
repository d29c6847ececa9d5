"""One reproduction a paper."""
