# Slow cells use only the first of the test cases.
most_cases: {adaptive: 100, fno: 40, oracle: 40}
# Mean scores from the paper's table.
paper:
  coupling:
    adaptive: {u relative_error: 0.124, a squared_error: 0.135, b squared_error: 1.441}
    batch: {u relative_error: 0.097, a squared_error: 0.103, b squared_error: 1.074}
    qmc: {u relative_error: 0.331, a squared_error: 0.476, b squared_error: 4.162}
  fno:
    adaptive: {u relative_error: 0.137, a squared_error: 0.441, b squared_error: 1.224}
    batch: {u relative_error: 0.125, a squared_error: 0.428, b squared_error: 1.111}
    qmc: {u relative_error: 0.251, a squared_error: 0.484, b squared_error: 3.839}
  oracle:
    adaptive: {u relative_error: 0.116, a squared_error: 0.021, b squared_error: 1.58}
    batch: {u relative_error: 0.09, a squared_error: 0.041, b squared_error: 1.046}
    qmc: {u relative_error: 0.356, a squared_error: 0.494, b squared_error: 8.372}
