"""Which settings a command uses. `precedence.resolve` is the way in."""
