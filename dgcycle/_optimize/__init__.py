"""A sum of terms to minimise, and the optimizers that see nothing else."""
