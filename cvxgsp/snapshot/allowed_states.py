class AllowedStates:
    pass
