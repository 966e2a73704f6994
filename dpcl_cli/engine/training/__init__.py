"""The one training loop, for both stages. Start at `loop.TrainingLoop`."""
