"""What a layout will cost, and which layout costs least."""
