"""The exact layer: first-order iteration, simplex finish, certificate and gradients."""
