"""Nickel's tracker, grid searches and sequential tests, as he published them."""
