"""Work built on the solves: comparisons, fairness, sweeps and the paper's study."""
