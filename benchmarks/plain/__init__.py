"""The method as one would first write it: float32, stock layers, dense matrices and loops.

It is the baseline of the benchmarks and the oracle of the tests, so it shares no mathematics with the package.
"""
