"""The built-in terms that a problem may need, besides smoothness and the priors."""
