"""What the user states: schema, priors, loading and measurements."""
