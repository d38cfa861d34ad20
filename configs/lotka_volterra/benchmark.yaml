# Slow cells use only the first of the test cases.
most_cases: {adaptive: 100, fno: 40, oracle: 40}
# Mean scores from the paper's table.
paper:
  coupling:
    adaptive: {prey relative_error: 0.07, predator relative_error: 0.068}
    batch: {prey relative_error: 0.081, predator relative_error: 0.078}
    qmc: {prey relative_error: 0.101, predator relative_error: 0.095}
  fno:
    adaptive: {prey relative_error: 0.092, predator relative_error: 0.091}
    batch: {prey relative_error: 0.111, predator relative_error: 0.123}
    qmc: {prey relative_error: 0.176, predator relative_error: 0.184}
  oracle:
    adaptive: {prey relative_error: 0.056, predator relative_error: 0.045}
    batch: {prey relative_error: 0.061, predator relative_error: 0.057}
    qmc: {prey relative_error: 0.089, predator relative_error: 0.082}
