"""Change a trained model without its log: learn new rows, or forget some ids. No torch."""
