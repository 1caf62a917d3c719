"""The study joins the three wings: it holds the code that needs both grains and likelihoods."""
