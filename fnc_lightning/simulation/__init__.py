"""Run a simulator many times, in parallel and resumably."""
