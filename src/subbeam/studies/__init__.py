"""Monte Carlo studies through the product's own stages."""
