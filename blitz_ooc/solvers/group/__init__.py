"""The group lasso's subsolver."""
