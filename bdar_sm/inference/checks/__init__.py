"""Checks of a fit against its data, which a user asks for."""
