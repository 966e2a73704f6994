"""Which of a run's versions and datasets a command works on. It only finds them: the stages make what is lacking."""
