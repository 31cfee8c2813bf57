"""The least and the greatest values over all the states that the hard statements allow."""
