"""Motion that changes between modes: the interacting multiple model filter."""
