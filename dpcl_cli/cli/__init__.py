"""Commands: parse, call one stage, print. Stages are imported late, so that help and status load no torch."""
