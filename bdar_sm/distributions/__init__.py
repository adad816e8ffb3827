"""The parts of a model: copulas, margins and mechanisms."""
