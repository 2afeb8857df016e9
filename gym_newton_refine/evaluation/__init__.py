"""Does the model fit, and does the refinement help?"""
