"""The network: loading it, compiling it, and writing pandapower's result tables."""
