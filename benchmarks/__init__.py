"""Timings and peak memory, beside a plain reading of the method: python -m benchmarks"""
