"""Algorithms, each written once against the grid's operations. They know no collectives."""
