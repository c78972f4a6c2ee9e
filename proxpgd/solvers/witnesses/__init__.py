"""Ways to improve a witness. Nothing that they do is trusted: the checker decides."""
