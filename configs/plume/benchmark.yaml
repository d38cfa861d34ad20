# Slow cells use only the first of the test cases.
most_cases: {adaptive: 100, fno: 40, oracle: 40}
