"""Terms, a family and priors become a factor graph. Only this layer knows both terms and fragments."""
