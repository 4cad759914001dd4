"""Predict the cost of each layout (a cut and a layer count), and choose the cheapest."""
