"""What makes a run stochastic: where batches come from, and the loss on them."""
