"""The workloads of the comparison with peers, one module for each family."""
