"""The study joins the three wings: it holds what knows of both grains and likelihoods."""
