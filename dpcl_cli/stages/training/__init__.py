"""What the two trainings share: their setups, a trial of a few steps, and `fit`, which runs them to the end."""
