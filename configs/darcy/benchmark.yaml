# Slow cells use only the first of the test cases.
most_cases: {adaptive: 50, fno: 40, oracle: 40}
# Mean scores from the paper's table.
paper:
  coupling:
    adaptive: {log_kappa relative_error: 0.234, u relative_error: 0.102}
    batch: {log_kappa relative_error: 0.337, u relative_error: 0.192}
    qmc: {log_kappa relative_error: 0.711, u relative_error: 0.328}
  fno:
    adaptive: {log_kappa relative_error: 0.306, u relative_error: 0.117}
    batch: {log_kappa relative_error: 0.551, u relative_error: 0.22}
    qmc: {log_kappa relative_error: 1.182, u relative_error: 0.379}
  oracle:
    adaptive: {log_kappa relative_error: 0.155, u relative_error: 0.093}
    batch: {log_kappa relative_error: 0.291, u relative_error: 0.124}
    qmc: {log_kappa relative_error: 0.459, u relative_error: 0.255}
