"""What `run` and the actions of `trial` ask and print."""
