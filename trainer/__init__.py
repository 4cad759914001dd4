"""From a job to a trained model: the grid of ranks, the solvers, a whole run, and tuning."""
