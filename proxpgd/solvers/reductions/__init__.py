"""Changes that leave a problem the same and make it easier, each with its way back."""
