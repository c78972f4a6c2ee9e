"""The checks that ``pytest verify`` runs. They need the ``verify`` extra."""
