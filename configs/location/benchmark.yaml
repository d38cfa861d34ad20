# Slow cells use only the first of the test cases.
most_cases: {adaptive: 20, fno: 40}
