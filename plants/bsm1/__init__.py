"""Benchmark Simulation Model no. 1 (BSM1), of the IWA Task Group on Benchmarking of Control Strategies for WWTPs."""
