"""The methods. Each proposes iterates; none decides whether one solves the problem."""
