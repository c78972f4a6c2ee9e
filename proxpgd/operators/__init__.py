"""Proximal operators and projections. The public names are those that `proxpgd` exports."""
