ranges = None
