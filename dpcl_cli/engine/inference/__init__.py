"""The one path from pixels to classes. Start at `predictor.Predictor`."""
