"""Random streams, vector maths and the limit-state call: the tuned path."""
