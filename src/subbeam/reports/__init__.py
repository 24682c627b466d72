"""Reports, and every way of writing them out and reading them back."""
