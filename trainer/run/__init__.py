"""A whole job: preparing the data, the loop over epochs, checkpoints and saving."""
