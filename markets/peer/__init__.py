"""Trading among peers who each keep their own problem to themselves."""
