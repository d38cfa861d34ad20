# Slow cells use only the first of the test cases.
most_cases: {adaptive: 40, fno: 40, oracle: 40}
# Mean scores from the paper's table.
paper:
  coupling:
    adaptive: {w0 relative_error: 0.293, solution relative_error: 0.175}
    batch: {w0 relative_error: 0.321, solution relative_error: 0.239}
    qmc: {w0 relative_error: 0.578, solution relative_error: 0.422}
  fno:
    adaptive: {w0 relative_error: 0.382, solution relative_error: 0.242}
    batch: {w0 relative_error: 0.454, solution relative_error: 0.288}
    qmc: {w0 relative_error: 0.652, solution relative_error: 0.576}
  oracle:
    adaptive: {w0 relative_error: 0.221, solution relative_error: 0.103}
    batch: {w0 relative_error: 0.301, solution relative_error: 0.169}
    qmc: {w0 relative_error: 0.454, solution relative_error: 0.332}
