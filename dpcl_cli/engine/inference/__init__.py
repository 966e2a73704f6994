"""The one path from pixels to classes. Start at `predictor.Predictor`; commands use an `Ensemble` of one or more."""
