"""The neural field: a likelihood of any sensors, given the hidden numbers and the conditions."""
