"""The study of Shinozaki and Matsuyama (2015). It fails unless the bias is where they found it."""

import sys

from eeq.estimators.standardization import study

BIASED = {("regression", "-", "wrong"), ("ipw", "wrong", "-"), ("dr", "wrong", "wrong")}

table = study.reproduce(replicates=500)
print(table)
rows = table.xs("difference")
# Four Monte Carlo errors or more from both 0 and the least of the biases, 0.024.
found = set(rows.index[rows.bias.abs() > 0.0135])
if found != BIASED or table.failures.any():
    sys.exit(f"Expected no failures, and bias in {sorted(BIASED)}. It is in {sorted(found)}.")
